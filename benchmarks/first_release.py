"""The first release, as the peer of those benchmarks that have no other."""

import subprocess
import sys
import tempfile

from tests.support.data import ROOT

COMMIT = "b4a9b19"
_SITE = ROOT / f"build/release-{COMMIT}"


def first_release():
    """Its command. It is installed from this clone's history, and has today's dependencies."""
    if not _SITE.exists():
        with tempfile.TemporaryDirectory() as folder:
            archive = subprocess.check_output(["git", "archive", COMMIT], cwd=ROOT)
            subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
            alone = "--quiet", "--no-deps", "--no-build-isolation", "--target", _SITE
            subprocess.run([sys.executable, "-m", "pip", "install", *alone, folder], check=True)
    return ["env", f"PYTHONPATH={_SITE}", sys.executable, "-P", "-m", "rtattitude"]
