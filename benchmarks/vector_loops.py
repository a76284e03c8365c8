"""Checks that the loops over every pixel compile to vector instructions on this machine."""

import os
import re
import tempfile
from pkgutil import resolve_name

import numba

from benchmarks.report import Report
from rtattitude.service.exercises import find_stars_each_way

LOOPS = {
    "sweep_rows": [
        "as_counts",
        "one_two_one",
        "scaled_one_two_one",
        "every_other",
        "response_sizes",
        "any_bright",
        "flag_summits",
        "add_within",
    ],
    "streaks.peaks": ["_despike_row", "_line_means", "_less_flanks", "_robust_sigma"],
    "stack": ["_add_tile"],
}


def compiled_alone(kernel):
    """Its optimised code, for each signature with which Python or another kernel has called it."""
    alone = numba.jit(kernel.py_func, **kernel.targetoptions)
    for signature in {*kernel.signatures, *kernel._as_callee.signatures}:
        alone.compile(signature)
    return alone.inspect_llvm().values()


def main():
    report = Report("The widest vector in each pixel loop")
    with tempfile.TemporaryDirectory() as folder:
        # Only a kernel that is compiled now shows how it calls the others.
        numba.config.CACHE_DIR = os.environ["NUMBA_CACHE_DIR"] = folder
        find_stars_each_way()
    for module, names in LOOPS.items():
        for name in names:
            codes = compiled_alone(resolve_name(f"rtattitude.detection.{module}:{name}"))
            lanes = [max(map(int, re.findall(r"load <(\d+) x", each)), default=1) for each in codes]
            report.check(f"{module}.{name}", min(lanes), at_least=4, unit=" px")
    report.finish()


if __name__ == "__main__":
    main()
