"""Checks that the loops over every pixel compile to vector instructions on this machine."""

import os
import re
import tempfile
from pkgutil import resolve_name

import numba

from benchmarks.report import Report
from rtattitude.compiler.linking import dispatcher_of
from rtattitude.service import exercises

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
    used = dispatcher_of(kernel)
    alone = numba.jit(kernel.function, **used.targetoptions)
    for signature in used.signatures:
        alone.compile(signature)
    return alone.inspect_llvm().values()


def main():
    report = Report("The widest vector in each pixel loop")
    with tempfile.TemporaryDirectory() as folder:
        # Only a kernel that is compiled now shows how it calls the others.
        os.environ["NUMBA_CACHE_DIR"] = folder
        exercises.stack_frames()
        exercises.find_streaks()
    for module, names in LOOPS.items():
        for name in names:
            codes = compiled_alone(resolve_name(f"rtattitude.detection.{module}:{name}"))
            lanes = [max(map(int, re.findall(r"load <(\d+) x", each)), default=1) for each in codes]
            report.check(f"{module}.{name}", min(lanes), at_least=4, unit=" px")
    report.finish()


if __name__ == "__main__":
    main()
