"""The simulator as devices, `hil`, `run` and `score`, as separate processes."""

import contextlib
import json
import os
import pty
import re
import subprocess
import sys

import msgpack
import numpy as np
import pytest
from rtattitude.sim.outlets import outlet
from rtattitude.sim.simulation import Simulation
from rtattitude.sim.stand_in import standing_in
from rtattitude.sim.verdict import AttitudeStream, figures
from scipy.spatial.transform import Rotation

from rtattitude.bus.access import Bus
from rtattitude.bus.broker import EmbeddedBroker
from rtattitude.bus.packets import TruthPacket
from tests.support.data import ROOT
from tests.support.devices import Running, cable, write_all
from tests.support.flights import ARCSEC, config, message, scenario
from tests.support.live import (
    COMMAND,
    FLOAT,
    PATIENCE_S,
    Client,
    command,
    process,
    refusal,
    rtattitude,
    service,
    wait_for,
    write_config,
)
from tests.support.ports import free_port

BENCH = (ROOT / "configs/bench.toml").read_text()
ABSENT = '[gps.spare.device]\ndriver = "gnss"\nport = "absent"'
SCENARIO = (ROOT / "configs/scenarios/bench.toml").read_text()


def in_folder(folder):
    return BENCH.replace("/tmp/rtattitude-bench-", f"{folder}/")


def test_a_flight_goes_out_as_bytes_and_files_through_hil_and_tracks_truth(tmp_path):
    port, path = free_port(), tmp_path / "config.toml"
    # One device is missing throughout, and must disturb no other.
    text = in_folder(tmp_path) + ABSENT
    limits = "--settle 6 --max-across 1.5 --max-nees 12 --min-availability 0.95 --json"
    with contextlib.ExitStack() as stack:
        stack.enter_context(service(tmp_path, port, text))
        client = stack.enter_context(Client(port, ["status", "attitude", "health/#", "event"]))
        client.wait_until_ready()
        stack.enter_context(command(tmp_path / "hil", "hil", path))
        scoring = stack.enter_context(
            process(COMMAND, "score", "--config", path, *limits.split(), stdout=subprocess.PIPE)
        )
        flying = stack.enter_context(
            command(
                tmp_path / "sim", "sim", "bench", "--config", path, "--devices", "--duration", 14
            )
        )
        gyro = client.latest_when(
            "health/gyros/imu", lambda h: "clock_error_ppm" in h.get("device", ()), "the fit"
        )
        done = rtattitude("command", path, "set_camera", "window_px=[0,0,900,700]")
        assert done.stdout == "cameras.main is set to window_px = (0, 0, 900, 700)\n"
        assert "no such device" in client.heard["health/gps/spare"][-1]["reason"]
        assert flying.wait(60) == 0
        verdict = json.loads(scoring.communicate(timeout=30)[0])
    assert verdict["passed"] and verdict["mean_nees"] > 0.1, verdict
    assert gyro["device"]["clock_error_ppm"] == pytest.approx(1e4, abs=2e3)
    assert abs(client.heard["health/gps/nav"][-1]["device"]["clock_offset_s"]) < 2
    assert any(each["mode"] == "tracking" and "el_deg" in each for each in client.heard["attitude"])


@pytest.mark.parametrize(("driver", "port"), [("stim300", "tcp"), ("vectornav", "udp")])
def test_the_other_wire_formats_over_the_network(driver, port, tmp_path):
    device = {"driver": driver, "port": f"{port}://127.0.0.1:{free_port()}", "rate_hz": 250.0}
    flight = scenario("tracker", duration_s=0.8, gyros={"imu": {"rate_hz": 250.0}})
    packets = [each for _, each in Simulation(flight).messages() if each.topic == "gyro/imu"]
    with (
        standing_in(
            flight, config("tracker", gyros={"imu": {"device": device}}), tmp_path
        ) as divert,
        Running("gyros", device) as running,
    ):
        assert all(map(divert, packets))
        wait_for(lambda: len(running.column("t_ns")) == 200, "the samples")
    sent = [rate for each in packets for rate in msgpack.unpackb(each.payload)["rate_rad_s"]]
    assert np.array(running.column("rate_rad_s")) == pytest.approx(np.array(sent), abs=1.1e-6)
    assert abs(np.subtract(running.column("rate_rad_s"), sent).sum(axis=0)).max() < 1e-6


@pytest.mark.monte_carlo
def test_check_reports_each_device_and_fails_for_the_one_that_is_missing(tmp_path):
    port, text = free_port(), in_folder(tmp_path) + ABSENT
    path = write_config(tmp_path, port, text)
    with EmbeddedBroker(Bus.of(config(bus={"port": port}))):
        (tmp_path / "still.toml").write_text(re.sub(r"(?m)^(legs|pendulum).*", "", SCENARIO))
        with command(
            tmp_path / "sim", "sim", tmp_path / "still.toml", "--config", path, "--devices"
        ):
            wait_for(lambda: any(tmp_path.glob("frames/*.tif")), "the first frame", PATIENCE_S)
            done = rtattitude("hil", path, "--check")
    assert (
        done.returncode == 1
        and "gps.spare (gnss): PROBLEMS\n  problem      can't open absent" in done.stdout
    )
    assert done.stdout.count(": good\n") == 3, done.stdout

    def figure(pattern):
        return float(re.search(pattern, done.stdout)[1])

    assert figure(r"rate +([\d.]+) Hz") == pytest.approx(1_010, abs=2)
    assert figure(r"noise +([\d.]+),") == pytest.approx(0.012, rel=0.5)
    assert figure(r"stars are ([\d.]+) px") == pytest.approx(2.1, rel=0.2)
    assert figure(r"field ([\d.]+)°") == pytest.approx(11.44, abs=0.01)


@pytest.mark.monte_carlo
def test_the_example_closes_a_pointing_loop_through_the_simulator(tmp_path):
    port, path = free_port(), tmp_path / "config.toml"
    with (
        service(tmp_path, port, (ROOT / "configs/tracker.toml").read_text()),
        Client(port) as client,
    ):
        client.wait_until_ready()
        with command(tmp_path / "sim", "sim", "tracker", "--config", path, "--follow"):
            wait_for(lambda: "waiting for" in (tmp_path / "sim").read_text(), "the simulator")
            example = [sys.executable, ROOT / "docs/examples/pointing_loop.py", str(port), "9"]
            said = subprocess.check_output(example, text=True)
    first, *_, last = map(float, re.findall(r"([\d.]+) arcsec", said))
    assert first > 2_000 and last < 20


def test_a_third_party_driver_is_found_by_its_entry_point(tmp_path, monkeypatch):
    (info := tmp_path / "mine-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: mine\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[rtattitude.drivers]\nmine = my_gyro:MyGyro\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "docs/examples")
    keys = {"driver": "mine", "port": str(tmp_path / "line"), "rate_hz": 100}
    with cable(tmp_path / "line") as end, Running("gyros", keys) as running:
        write_all(end, b"254,1,2,3\n255,1,2,3\nnoise\n1,180,0,0\n")
        wait_for(lambda: len(running.column("t_ns")) == 3, "the samples")
    assert np.diff(running.column("t_ns")).tolist() == [10**7, 2 * 10**7]
    assert running.column("rate_rad_s")[-1] == [np.pi, 0, 0]
    assert (ROOT / "docs/examples/my_gyro.py").read_text().split('"""\n\n')[1] in (
        ROOT / "docs/drivers.md"
    ).read_text()


def test_a_missing_extra_names_its_install_command(tmp_path):
    (tmp_path / "pynmeagps.py").write_text("raise ImportError")
    (tmp_path / "a.toml").write_text(
        f'[bus]\nport = {free_port()}\n[gps.nav.device]\ndriver = "gnss"\nport = "a"'
    )
    done = rtattitude("hil", tmp_path / "a.toml", env=os.environ | {"PYTHONPATH": str(tmp_path)})
    assert done.returncode == 2 and "pip install pynmeagps" in done.stderr


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "has no devices"),
        (
            '[gyros.imu.device]\ndriver = "gnss"',
            "gyros.imu.device.driver must be one of kvh, stim300",
        ),
        ('[gyros.imu.device]\ndriver = "kvh"', "gyros.imu.device.port is missing"),
        ('[gps.nav.device]\ndriver = "gnss"\nport = "a"\nbuad = 1', "Did you mean baud?"),
        ('[gps.nav.device]\ndriver = "gnss"\nport = "http://a"', "tcp://host:port"),
        (
            '[cameras.main.device]\ndriver = "alpaca"\nwindow_px = [0, 0, 2000, 9]',
            "must lie within",
        ),
    ],
)
def test_a_mistake_in_a_device_table_is_named(text, cause, tmp_path):
    (tmp_path / "a.toml").write_text(FLOAT + text)
    assert cause in refusal("hil", tmp_path / "a.toml")


def turning(t_s):
    return Rotation.from_rotvec(np.outer(np.sin(t_s), [0.0, 0.02, 0.01]))


def test_the_figures_of_a_stream_with_known_errors_at_times_of_its_own():
    truth, theirs, rng = AttitudeStream(), AttitudeStream(), np.random.default_rng(0)
    for t_s in np.arange(0, 20, 0.04):
        truth.take(
            round(t_s * 1e9),
            TruthPacket(t_ns=10**18 + round(t_s * 1e9), q=turning(t_s)[0].as_quat().tolist()).on(
                ""
            ),
        )
    for t_s in np.arange(0.003, 15, 0.007):
        q = turning(t_s)[0] * Rotation.from_rotvec(rng.normal(0, [5 * ARCSEC, ARCSEC, 2 * ARCSEC]))
        fields = {
            "q": q.as_quat().tolist(),
            "cov_rad2": (np.diag([25, 1, 4]) * ARCSEC**2).ravel().tolist(),
        }
        theirs.take(
            round((t_s + 0.03) * 1e9), message("", t_ns=10**18 + round(t_s * 1e9), **fields)
        )
    theirs.take(0, message("", t_ns=1))
    found = figures(truth, theirs, settle_s=0.0, max_age_s=0.5)
    wanted = {
        "rms_roll_arcsec": 5,
        "rms_across_arcsec": 2,
        "mean_nees": 3,
        "p99_latency_s": 0.03,
        "availability": 0.775,
        "malformed": 1,
    }
    assert {name: found[name] for name in wanted} == pytest.approx(wanted, rel=0.04)


def test_late_doubled_and_absurd_attitudes_all_count_against_a_stream():
    truth, theirs = AttitudeStream(), AttitudeStream()
    for t_ns in range(0, 10**10, 10**8):
        truth.take(t_ns, message("", t_ns=t_ns, q=[0, 0, 0, 1]))
        theirs.take(t_ns + 10**9, message("", t_ns=t_ns, q=[0, 0, 0, 1]))
    theirs.take(10**10, message("", t_ns=10**9, q=[0, 0, 1, 0]))
    theirs.take(10**10, message("", t_ns=10**9, q=[0, 0, 0, 1], cov_rad2=[1e308] * 9))
    found = figures(truth, theirs, settle_s=0.0, max_age_s=0.5)
    assert (found["availability"], found["malformed"]) == (0, 1)
    assert found["worst_across_arcsec"] == pytest.approx(180 * 3600)


def test_a_link_left_by_a_killed_simulator_is_not_followed_to_another_terminal(tmp_path):
    ours, theirs = pty.openpty()
    (link := tmp_path / "gyro").symlink_to(os.ttyname(theirs))
    os.utime(link, (0, 0), follow_symlinks=False)
    with outlet(str(link), 9_600):
        assert str(link.readlink()) != os.ttyname(theirs)
    os.close(ours)
    os.close(theirs)


@pytest.mark.monte_carlo
def test_score_has_an_exit_status_for_ci(tmp_path):
    logs = ROOT / "tests/formats/log-1.mcap", tmp_path / "out.mcap"
    assert rtattitude("replay", logs[0], "-o", logs[1]).returncode == 0
    assert rtattitude("score", *logs, "--max-across", 20).returncode == 0
    done = rtattitude("score", *logs, "--max-across", 0.01)
    assert done.returncode == 1 and "FAILED: rms_across_arcsec is" in done.stdout
    assert rtattitude("score", logs[0]).returncode == 1
