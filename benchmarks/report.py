"""Prints figures beside their targets, and remembers whether all were met."""

import time


class Report:
    def __init__(self, title):
        self.missed = 0
        print(f"\n{title}")

    def section(self, title):
        print(f" {title}", flush=True)

    def note(self, label, text):
        print(f"  {label:<57} {text}", flush=True)

    def check(self, label, value, *, at_most=None, at_least=None, unit=""):
        met = (at_most is None or value <= at_most) and (at_least is None or value >= at_least)
        self.missed += not met
        limits = [f"{sign} {v:g}" for sign, v in (("≥", at_least), ("≤", at_most)) if v is not None]
        figure = f"{value:.3g}{unit}" if abs(value) < 1000 else f"{value:.0f}{unit}"
        self.note(label, f"{figure:<12}target {', '.join(limits):<14}{'met' if met else 'MISSED'}")

    def finish(self):
        raise SystemExit(1 if self.missed else 0)


def cpu_seconds(jobs, rounds=15):
    """The least CPU time of each job, over rounds in which they take turns."""
    best = [float("inf")] * len(jobs)
    for _ in range(rounds):
        for number, job in enumerate(jobs):
            start = time.process_time()
            job()
            best[number] = min(best[number], time.process_time() - start)
    return best
