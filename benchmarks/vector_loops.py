"""Checks that the loops over every pixel compile to vector instructions on this machine."""

import os
import re
import tempfile
from pkgutil import resolve_name

from benchmarks.report import Report

LOOPS = {
    "sweep_rows": [
        "fit_counts",
        "fit_floats",
        "one_two_one",
        "first_of_each",
        "response_sizes",
        "flag_responses",
        "keep_summits",
        "add_within",
    ],
    "streaks.peaks": ["_despike_row", "_line_means", "_less_flanks", "_robust_sigma"],
    "stack": ["_add_tile"],
}


def main():
    report = Report("The widest vector in each pixel loop")
    with tempfile.TemporaryDirectory() as folder:
        os.environ["NUMBA_CACHE_DIR"] = folder  # cached code can't be inspected
        from rtattitude.service.warm_up import _find_stars

        _find_stars()
    for module, names in LOOPS.items():
        for name in names:
            loop = resolve_name(f"rtattitude.detection.{module}:{name}")
            lanes = [
                max(map(int, re.findall(r"load <(\d+) x", code)), default=1)
                for code in loop.inspect_llvm().values()
            ]
            report.check(f"{module}.{name}", min(lanes), at_least=4, unit=" px")
    report.finish()


if __name__ == "__main__":
    main()
