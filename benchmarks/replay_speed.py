"""A log of star lists through the core with no bus, beside the first release."""

import re
import subprocess
import tempfile
from pathlib import Path
from statistics import median

from benchmarks.first_release import first_release
from benchmarks.report import Report
from tests.support.data import ROOT
from tests.support.live import COMMAND, rtattitude


def replayed(command, log):
    """Its multiple of real time, and the digest of its attitudes."""
    done = subprocess.run([*command, "replay", log, "--offline"], capture_output=True, text=True)
    return int(re.search(r"(\d+) times real time", done.stderr)[1]), done.stdout


def main():
    report, peer = Report("Replay of five minutes of float, as star lists"), first_release()
    text = (ROOT / "configs/scenarios/float.toml").read_text()
    with tempfile.TemporaryDirectory() as name:
        scenario, log = Path(name) / "lists.toml", Path(name) / "a.mcap"
        scenario.write_text(text.replace("[cameras.main]", '[cameras.main]\noutput = "stars"'))
        rtattitude("sim", scenario, "--duration", 300, "-o", log, check=True)
        report.note("the log", f"{log.stat().st_size / 1e6 * 12:.0f} MB an hour")
        runs = [(*replayed([COMMAND], log), replayed(peer, log)[0]) for _ in range(5)]
    ours, digests, theirs = zip(*runs, strict=True)
    report.note("times real time: ours, and the first release's", f"{ours}, {theirs}")
    report.check("speed, over the first release's", median(ours) / median(theirs), at_least=3)
    report.check("different results", len(set(digests)), at_most=1)
    report.finish()


if __name__ == "__main__":
    main()
