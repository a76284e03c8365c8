"""The commands of the manual's pages on other tools, as they are written there."""

import os
import pty
import re
import shlex
import shutil
import sys

import pytest

from rtattitude import read_log
from tests.support import live
from tests.support.bridges import run
from tests.support.cluster import scheduler, worker
from tests.support.data import blocks
from tests.support.flights import STAR_LISTS, scenario
from tests.support.hindsight import logged
from tests.support.ports import free_port


def commands(page):
    lines = "\n".join(blocks(page, "sh")).splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("rtattitude")]


@pytest.fixture
def flight(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return logged(tmp_path, scenario("float", STAR_LISTS, duration_s=1.0))[0]


@pytest.mark.usefixtures("needs_mosquitto")
def test_the_bridges_page(flight, tmp_path, caplog):
    """Only the ports are the test's own."""
    port, ends = free_port(), pty.openpty()
    caplog.set_level("INFO", "rtattitude")
    shutil.copy(live.write_config(tmp_path, port, embedded=False), "gondola.toml")
    shutil.copy("gondola.toml", "rig.toml")
    ours = {"/dev/ttyACM0": os.ttyname(ends[1]), "14550": str(free_port())}
    with live.mosquitto(tmp_path, port):
        for words in commands("docs/bridges.md"):
            words = [re.sub("|".join(ours), lambda found: ours[found[0]], each) for each in words]
            words += ["--duration", 0.1] * (words[0] == "bridge")
            words += ["--port", free_port()] * (words[1] == "foxglove")
            run(*words)
    for end in ends:
        os.close(end)
    assert caplog.text.count("in all it dropped nothing") == 4
    assert (tmp_path / "live.dirfile/format").exists() and (
        tmp_path / "attitude.dirfile/qw"
    ).exists()
    assert len(read_log("imported.mcap")["gyro/imu"]["t_ns"]) == 200


def test_the_cluster_page(flight, tmp_path):
    (words,) = commands("docs/cluster.md")
    with scheduler(tmp_path) as (address, _), worker(address, tmp_path):
        run(*(address if "://" in each else each.replace("/data/", "") for each in words))
    assert (tmp_path / "attitude.parquet").exists()


@pytest.mark.parametrize(
    ("module", "package", "words"),
    [
        ("pygetdata", "pygetdata", "reconstruct flight.mcap -o a.dirfile"),
        ("pygetdata", "pygetdata", "bridge dirfile float -o a.dirfile"),
        ("rosbags", "rosbags", "export flight.mcap -o bag"),
        ("rosbags", "rosbags", "import flight.mcap --config float -o a.mcap"),
        ("foxglove", "foxglove-sdk", "bridge foxglove float"),
        ("pymavlink", "pymavlink", "bridge mavlink float"),
    ],
)
def test_a_missing_extra_names_its_cure(module, package, words, flight, monkeypatch):
    for name in [module, *(each for each in sys.modules if each.startswith(f"{module}."))]:
        monkeypatch.setitem(sys.modules, name, None)
    url = ["--url", f"mqtt://127.0.0.1:{free_port()}"] * words.startswith("bridge")
    assert f"pip install {package}" in live.refusal(*words.split(), *url)
