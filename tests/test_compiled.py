"""A cached kernel must never outlive a change to anything that it was compiled from."""

import os
import shutil
import subprocess
import sys

from tests.support.data import ROOT

SCRIPT = """
from rtattitude.starid.direct import match_direct
from rtattitude.geometry.quaternion import multiply
print(match_direct.stats.cache_path, multiply.stats.cache_path)
"""


def test_a_change_to_an_imported_constant_renews_only_the_caches_that_it_can_reach(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "rtattitude", tmp_path / "rtattitude", ignore=ignored)

    def caches():
        env = os.environ | {"NUMBA_CACHE_DIR": ""}
        run = [sys.executable, "-c", SCRIPT]
        return subprocess.check_output(run, cwd=tmp_path, env=env, text=True).split()

    before = caches()
    with (tmp_path / "rtattitude/detection/stars.py").open("a") as source:
        source.write("X, Y = Y, X\n")
    after = caches()
    assert after[0] != before[0] and after[1] == before[1]
