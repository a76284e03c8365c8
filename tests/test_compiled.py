"""The kernels' cache. No kernel may outlive a change to anything that it was compiled from."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.support.data import ROOT
from tests.support.live import FLOAT, rtattitude

PATHS = """
from rtattitude.compiler import cache, signature
from rtattitude.starid.direct import match_direct
from rtattitude.geometry.quaternion import multiply
print(*(cache.name_of(each.function, signature.type_of(())) for each in (match_direct, multiply)))
"""
# It calls three other kernels.
TURN = """
import sys
from rtattitude.geometry.quaternion import rotate
print(*rotate((0.0, 0.0, 1.0, 0.0), (1.0, 2.0, 3.0)), "numba" in sys.modules)
"""
COMPILED, LOADED = ["-1.0", "-2.0", "3.0", "True"], ["-1.0", "-2.0", "3.0", "False"]


def printed(script, cache, cwd=ROOT):
    env = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
    run = [sys.executable, "-c", script]
    return subprocess.check_output(run, cwd=cwd, env=env, text=True).split()


@pytest.fixture
def copy(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(ROOT / "rtattitude", tmp_path / "rtattitude", ignore=ignored)


def test_a_change_to_an_imported_constant_renews_only_the_caches_that_it_can_reach(copy):
    before = printed(PATHS, "", copy.parent)
    with (copy / "detection/stars.py").open("a") as source:
        source.write("X, Y = Y, X\n")
    after = printed(PATHS, "", copy.parent)
    assert after[0] != before[0] and after[1] == before[1]


def test_a_cache_serves_wherever_it_and_the_source_are_moved_and_is_only_read(copy, tmp_path):
    assert printed(TURN, tmp_path / "built") == COMPILED
    cache = (tmp_path / "built").rename(tmp_path / "moved")
    (file,) = (each for each in cache.rglob("*") if each.is_file())
    stamps = [each.stat().st_mtime_ns for each in (cache, file.parent, file)]
    assert printed(TURN, cache, copy.parent) == LOADED
    assert [each.stat().st_mtime_ns for each in (cache, file.parent, file)] == stamps


def test_a_damaged_file_is_compiled_again(tmp_path):
    printed(TURN, tmp_path)
    (file,) = (each for each in tmp_path.rglob("*") if each.is_file())
    data = bytearray(file.read_bytes())
    data[len(data) // 3] ^= 1
    file.write_bytes(data)
    assert [printed(TURN, tmp_path) for _ in "ab"] == [COMPILED, LOADED]


def test_with_nowhere_to_write_it_still_runs(tmp_path):
    (tmp_path / "file").touch()
    assert printed(TURN, tmp_path / "file/kernels") == COMPILED


@pytest.mark.parametrize("is_cached", [False, True])
def test_a_users_own_numba_works_beside_it(is_cached, tmp_path):
    own = """
import numba, numpy as np
from rtattitude.geometry.matrix import cholesky
root = cholesky(4 * np.eye(2))
print(numba.njit(lambda a: np.zeros(2) + max(a[0, 0], 1.0))(root)[1], cholesky(root**4)[1, 1])
"""
    if is_cached:
        printed(own, tmp_path)
    assert printed(TURN + own, tmp_path)[-2:] == ["2.0", "4.0"]


def test_warm_fills_the_caches_and_the_service_then_imports_nothing_heavy(tmp_path):
    """The kernels are the test run's own, and the index is built here."""
    env = os.environ | {"RTATTITUDE_CACHE": str(tmp_path / "cache")}
    (tmp_path / "wide.toml").write_text(FLOAT.replace("11.4", "40"))
    assert "is in the caches" in rtattitude("warm", tmp_path / "wide.toml", env=env).stdout
    script = f"""
import sys
from rtattitude.compiler.kernel import only_cached_kernels
from rtattitude.config.settings import load_config
from rtattitude.service.live import build_actors, warm_up
with only_cached_kernels():
    build_actors(config := load_config("{tmp_path}/wide.toml")), warm_up(config)
print(*sys.modules.keys() & ("numba", "scipy.spatial", "scipy.linalg", "scipy.special", "rich"))
"""
    assert subprocess.check_output([sys.executable, "-c", script], env=env, text=True) == "\n"

    env["RTATTITUDE_CACHE"] = str(tmp_path / "wide.toml/cache")
    refused = rtattitude("warm", tmp_path / "wide.toml", env=env)
    assert refused.returncode == 2 and "Set RTATTITUDE_CACHE" in refused.stderr
