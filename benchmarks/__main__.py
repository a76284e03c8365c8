"""Runs the benchmarks of speed and memory, or those that are named, and prints one table.

What each prints as it goes is sent to standard error. The exit status is 1 if a target is missed.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.report import ROWS

NAMES = """solver_speed real_skies vector_loops filter_step live_loop start_up replay_speed scaling
capacity gyro_driver viewers reconstruction cluster planning""".split()  # noqa: SIM905


def rows_of(name):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "rows").touch()
        command, env = [sys.executable, "-m", f"benchmarks.{name}"], os.environ | {ROWS: str(path)}
        status = subprocess.run(command, env=env, stdout=sys.stderr).returncode
        rows = [json.loads(line) for line in path.read_text().splitlines()]
    is_cut_short = status != (not all(met for *_, met in rows))
    return [(name, *row) for row in rows + [("it ran to its end", "no", "", False)] * is_cut_short]


def main():
    rows = [row for name in sys.argv[1:] or NAMES for row in rows_of(name)]
    lines = [("Benchmark", "Work", "Figure", "Target", "")]
    lines += [(*cells, "met" if met else "MISSED") for *cells, met in rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(map(str.ljust, line, widths)).rstrip())
    raise SystemExit(not all(met for *_, met in rows))


if __name__ == "__main__":
    main()
