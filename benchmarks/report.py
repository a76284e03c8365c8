"""Prints figures beside their targets, and remembers whether all were met."""

import json
import os
import time
from pathlib import Path

# `make bench` names a file here, and gathers every check from it.
ROWS = "RTATTITUDE_BENCH_ROWS"


class Report:
    def __init__(self, title):
        self.missed, self._section = 0, ""
        print(f"\n{title}")

    def section(self, title):
        self._section = f"{title}: "
        print(f" {title}", flush=True)

    def note(self, label, text):
        print(f"  {label:<57} {text}", flush=True)

    def check(self, label, value, *, at_most=None, at_least=None, unit=""):
        met = (at_most is None or value <= at_most) and (at_least is None or value >= at_least)
        self.missed += not met
        limits = [f"{sign} {v:g}" for sign, v in (("≥", at_least), ("≤", at_most)) if v is not None]
        figure = f"{value:.3g}{unit}" if abs(value) < 1000 else f"{value:.0f}{unit}"
        self.note(label, f"{figure:<12}target {', '.join(limits):<14}{'met' if met else 'MISSED'}")
        if path := os.environ.get(ROWS):
            with Path(path).open("a") as file:
                row = self._section + label.strip(), figure, ", ".join(limits), bool(met)
                print(json.dumps(row), file=file)

    def finish(self):
        raise SystemExit(1 if self.missed else 0)


def cpu_seconds(jobs, rounds=15, clock=time.process_time):
    """The least CPU time of each job, over rounds in which they take turns."""
    best = [float("inf")] * len(jobs)
    for _ in range(rounds):
        for number, job in enumerate(jobs):
            start = clock()
            job()
            best[number] = min(best[number], clock() - start)
    return best


def wall_seconds(jobs, rounds):
    return cpu_seconds(jobs, rounds, time.perf_counter)
