"""A log of star lists through the core with no bus, against the time that it took to fly."""

import re
import tempfile
from pathlib import Path

from benchmarks.report import Report
from tests.support.data import ROOT
from tests.support.live import rtattitude


def main():
    report = Report("Replay of five minutes of float, as star lists")
    text = (ROOT / "configs/scenarios/float.toml").read_text()
    with tempfile.TemporaryDirectory() as name:
        scenario, log = Path(name) / "lists.toml", Path(name) / "a.mcap"
        scenario.write_text(text.replace("[cameras.main]", '[cameras.main]\noutput = "stars"'))
        rtattitude("sim", scenario, "--duration", 300, "-o", log, check=True)
        report.note("the log", f"{log.stat().st_size / 1e6 * 12:.0f} MB an hour")
        runs = [rtattitude("replay", log, "--offline", check=True) for _ in range(5)]
    speeds = [int(re.search(r"(\d+) times real time", run.stderr)[1]) for run in runs]
    report.note("five runs", str(speeds))
    report.check("times real time, the median", sorted(speeds)[2], at_least=100)
    report.check("different results", len({run.stdout for run in runs}), at_most=1)
    report.finish()


if __name__ == "__main__":
    main()
