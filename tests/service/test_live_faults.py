"""Faults and operations through real processes and brokers. See also test_fault_matrix."""

import contextlib
import json
import os
import re
import shutil
import signal
import socket
import subprocess
import threading
import time

import numpy as np
import psutil
import pytest
from rtattitude.sim.broker_faults import stalled_subscriber
from rtattitude.sim.simulation import Simulation

from rtattitude.bus.access import Bus
from rtattitude.bus.broker import EmbeddedBroker
from rtattitude.service import host
from rtattitude.service.estimator.actor import EstimatorActor
from rtattitude.service.identifier.actor import Identifier
from rtattitude.service.live import chosen_actors, running_service
from tests.support.data import ROOT
from tests.support.flights import STAR_LISTS, config, scenario
from tests.support.live import (
    COMMAND,
    FLOAT,
    Client,
    command,
    mosquitto,
    rtattitude,
    service,
    wait_for,
    wait_for_end,
    write_config,
)
from tests.support.ports import free_port

WATCHED = ("attitude", "status", "event", "ack", "quality", "health/#")


def part(flight, start_s, end_s):
    return [(t - start_s, m) for t, m in Simulation(flight).messages() if start_s <= t < end_s]


def assert_tracks(flown):
    assert flown.longest_wrong_s() <= 1 and flown.attitudes[-1]["mode"] == "tracking"
    assert flown.sigmas_off[-25:].max() < 6


def test_health_quality_events_and_commands_as_an_operator_sees_them(tmp_path):
    faults = [{"kind": "glitches"}, {"kind": "lost", "sensor": "imu", "share": 0.1}]
    flight = scenario("float", STAR_LISTS, duration_s=5.0, faults=faults)
    port, path = free_port(), tmp_path / "config.toml"
    with service(tmp_path, port, FLOAT + "[limits]\nsigma_roll_arcsec = [0.01, 0.02]"):
        with Client(port, WATCHED) as client:
            client.wait_until_ready()
            client.play(Simulation(flight).messages(), speed=1)
            camera, gyro = (client.heard[f"health/{k}"][-1] for k in ("cameras/main", "gyros/imu"))
            assert camera["level"] == "green" and 0 <= camera["lag_s"] < 3 and camera["rate_hz"] > 3
            assert gyro["level"] == "yellow" and gyro["drops"] and gyro["rejections"]["glitches"]
            quality = client.heard["quality"][-1]["indicators"]
            levels = [
                quality[k]["level"]
                for k in ("innovation", "gyro_glitches_per_min", "sigma_roll_arcsec")
            ]
            assert levels == ["green", "yellow", "red"]
            assert client.wait_for_event("tracking: a fix")["mode"] == "tracking"
            client.wait_for_event("gyros.imu: it has been silent")
            assert client.wait_for_event("no attitude for")["mode"] == "searching"

            done = rtattitude("command", path, "disable", "nav")
            assert (done.returncode, done.stdout) == (0, "gps.nav is disabled\n")
            client.latest_when("health/gps/nav", lambda health: not health["enabled"], "the switch")
            done = rtattitude("command", path, "enable", "compass")
            assert done.returncode == 2 and "one of cameras.main" in done.stderr
            done = rtattitude("command", path, "launch", "heading_deg=080", "pitch_deg=-2.5")
            assert done.returncode == 0
        with Client(port, WATCHED) as latecomer:
            actor = latecomer.latest_when("health/actors/estimator", bool, "retained health")
            assert actor["level"] == "green" and actor["restarts"] == 0


def test_latency_is_measured_when_sensors_share_the_computers_clock(tmp_path):
    port = free_port()
    with service(tmp_path, port), Client(port, WATCHED) as client:
        client.wait_until_ready()
        client.send(
            "gps/nav",
            {"t_ns": time.time_ns() - 7 * 10**9, "lat_deg": 1, "lon_deg": 2, "height_m": 3},
        )
        health = client.latest_when("health/gps/nav", lambda each: "latency_s" in each, "latency")
    assert 7 <= health["latency_s"] < 30


def test_the_broker_is_killed_in_flight_and_comes_back(tmp_path, needs_mosquitto):
    port, flight = free_port(), scenario("float", STAR_LISTS, duration_s=9.0)
    with service(tmp_path, port, embedded=False):
        with mosquitto(tmp_path, port) as broker, Client(port) as client:
            client.wait_until_ready()
            client.play(part(flight, 0, 2), speed=2)
            wait_for(lambda: client.heard["attitude"], "an attitude")
            broker.kill()
        with mosquitto(tmp_path, port), Client(port) as client:
            client.wait_until_ready()
            client.play(part(flight, 7, 10), speed=1)
            assert_tracks(wait_for_end(client, flight))


@pytest.mark.monte_carlo
def test_the_demo_kills_its_broker_when_told_to_and_records_the_rest(tmp_path):
    fault, log = "broker_down,start_s=1,duration_s=1", tmp_path / "demo.mcap"
    done = rtattitude(
        *["demo", "--no-browser", "--scenario", "tracker", "--duration", "7"],
        "--fault",
        fault,
        "--record",
        log,
    )
    assert (
        done.returncode == 0 and "restarting it" in done.stderr and "Traceback" not in done.stderr
    )
    attitudes = int(
        re.search(r"(\d+) +[\d.]+ MB  \S+/attitude", rtattitude("inspect", log).stdout)[1]
    )
    assert 60 < attitudes < 310


@pytest.mark.parametrize(
    "embedded",
    [pytest.param(True, marks=pytest.mark.monte_carlo), False],
    ids=["embedded", "mosquitto"],
)
def test_a_stalled_subscriber_and_a_flood_of_frames_hold_nothing_up(embedded, tmp_path, request):
    port, flight = free_port(), scenario(duration_s=4.0)
    timed = list(Simulation(flight).messages())
    frames = [(t, m) for t, m in timed if m.topic == "frame/main" and 1 < t < 3]
    timed = sorted(timed + frames * 9, key=lambda each: each[0])
    with contextlib.ExitStack() as stack:
        if not embedded:
            request.getfixturevalue("needs_mosquitto")
            shipped = (ROOT / "configs/flight/mosquitto.conf").read_text().splitlines()
            limits = "\n".join(line for line in shipped if line.startswith(("max_", "mem", "set_")))
            text = f"listener {port} 127.0.0.1\nallow_anonymous true\n{limits}"
            broker = stack.enter_context(mosquitto(tmp_path, port, text))
        running = psutil.Process(
            stack.enter_context(service(tmp_path, port, embedded=embedded)).pid
        )
        client = stack.enter_context(Client(port))
        client.wait_until_ready()
        stack.enter_context(stalled_subscriber(Bus.of(config(bus={"port": port}))))
        client.play(timed, speed=1)
        flown = wait_for_end(client, flight)
        broker = running.children()[0] if embedded else psutil.Process(broker.pid)
        # 350 MB of frames have gone through, and the subscriber is still there.
        wait_for(lambda: broker.memory_info().rss < 250e6, "the broker to let go of them")
        assert running.memory_info().rss < 500e6
    assert set(np.diff(flown.column("t_ns"))) == {20_000_000} and flown.sigmas_off.max() < 6


@pytest.mark.monte_carlo
def test_spoiled_packets_and_a_leap_second_from_the_sim_command(tmp_path):
    port, kinds = free_port(), ("duplicated", "reordered", "truncated", "random_bytes", "nan")
    faults = [f"--fault={kind},share=0.05,duration_s=3" for kind in kinds]
    faults += ["--fault=clock_step,by_s=-1,start_s=3.5", "--fault=stalled_subscriber"]
    text = (ROOT / "configs/tracker.toml").read_text()
    with service(tmp_path, port, text), Client(port, WATCHED) as client:
        client.wait_until_ready()
        done = rtattitude(
            "sim",
            "tracker",
            "--config",
            tmp_path / "config.toml",
            "--duration",
            6,
            "--speed",
            2,
            *faults,
        )
        assert done.returncode == 0
        client.wait_for_event("the clock stepped by -1 s")
        status = client.status_when(
            lambda s: s["counts"]["gyro/imu"].get("time_jumps"), "the count"
        )
    assert status["resets"] == 1 and status["malformed"]["gyro/imu"]["count"] > 5


def test_after_kill_9_it_starts_from_its_checkpoint_and_trusts_no_old_attitude(
    tmp_path, needs_mosquitto
):
    port, flight = free_port(), scenario("mems", STAR_LISTS, duration_s=62.0)
    text = (ROOT / "configs/mems.toml").read_text() + '[checkpoint]\npath = "c.json"\nevery_s = 0.5'
    with mosquitto(tmp_path, port):
        with service(tmp_path, port, text, embedded=False) as running, Client(port) as client:
            client.wait_until_ready()
            client.play(part(flight, 0, 12), speed=6)
            wait_for(
                lambda: json.loads((tmp_path / "c.json").read_text())["cameras"], "a checkpoint"
            )
            client.send("command", {"do": "set_attitude", "q": [0, 0, 0, 1]}, retain=True)
            running.kill()
            client.status_when(lambda status: not status["ready"], "the will")
        saved = json.loads((tmp_path / "c.json").read_text())
        with service(tmp_path, port, text, embedded=False), Client(port) as client:
            client.wait_until_ready()
            client.play(part(flight, 60, 63), speed=1)
            flown = wait_for_end(client, flight)
    first = flown.attitudes[0]
    assert first["bias_rad_s"] == saved["gyros"]["imu"]["bias_rad_s"] != [0, 0, 0]
    assert first["mode"] == "tracking" and first["resets"] > saved["resets"]
    assert flown.sigmas_off.max() < 6


@pytest.mark.monte_carlo
def test_it_keeps_systemds_watchdog_fed_even_with_no_broker(tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        name = f"rtattitude-test-{os.getpid()}"
        systemd.bind(f"\0{name}")
        systemd.settimeout(240)
        env = os.environ | {"NOTIFY_SOCKET": f"@{name}"}
        with service(tmp_path, free_port(), embedded=False, env=env):
            assert [systemd.recv(99) for _ in range(3)] == [b"READY=1", *[b"WATCHDOG=1"] * 2]
        while (news := systemd.recv(99)) == b"WATCHDOG=1":
            pass
    assert news == b"STOPPING=1"


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
def test_systemd_accepts_the_unit(tmp_path):
    text = (ROOT / "configs/flight/rtattitude.service").read_text()
    (tmp_path / "a.service").write_text(text.replace("/opt/rtattitude/bin/rtattitude", COMMAND))
    done = subprocess.run(
        ["systemd-analyze", "verify", tmp_path / "a.service"], capture_output=True, text=True
    )
    assert done.returncode == 0 and "a.service" not in done.stderr


def test_a_crashed_actor_is_restarted_and_reported_and_a_hung_one_is_seen(monkeypatch, caplog):
    monkeypatch.setattr("rtattitude.service.live.tune_for_latency", lambda: None)
    monkeypatch.setattr(host, "_WORKER_HUNG_S", 0.5)
    settings, flight = (
        config(bus={"port": free_port()}),
        scenario("float", STAR_LISTS, duration_s=1.0),
    )
    bus, release = Bus.of(settings), threading.Event()
    with (
        EmbeddedBroker(bus),
        running_service(settings, bus, chosen_actors(settings, [])) as hosts,
        Client(bus.address.port, WATCHED) as client,
    ):
        client.wait_until_ready()
        with monkeypatch.context() as broken:
            broken.setattr(
                EstimatorActor, "tick", lambda _: 1 / 0
            )  # it takes the whole event loop down
            wait_for(lambda: "estimator crashed" in caplog.text, "the crash")
        client.wait_for_event("estimator crashed (ZeroDivisionError")
        client.latest_when("health/actors/estimator", lambda each: each.get("restarts"), "health")
        client.play(Simulation(flight).messages(), speed=1)
        assert_tracks(wait_for_end(client, flight))

        assert not any(each.has_hung for each in hosts)
        monkeypatch.setattr(Identifier, "react", lambda *_: release.wait() and ())
        client.send("motion", b"")
        wait_for(
            lambda: [each.actor.name for each in hosts if each.has_hung] == ["identifier"],
            "the hang",
        )
        release.set()
    caplog.clear()


@pytest.mark.monte_carlo
def test_actors_in_separate_processes_beside_another_vehicle(tmp_path, needs_mosquitto):
    port, flight, other = free_port(), scenario(duration_s=3.0), scenario("tracker", duration_s=2.0)
    path = write_config(tmp_path, port, embedded=False)
    (tmp_path / "b").mkdir()
    text = 'vehicle = "second one"\n[trackers.st]\n[gyros.imu]\n[gps.nav]'
    with contextlib.ExitStack() as stack:
        stack.enter_context(mosquitto(tmp_path, port))
        stack.enter_context(service(tmp_path / "b", port, text, embedded=False))
        stack.enter_context(command(tmp_path / "1", "run", path, "--only", "estimator,status"))
        client = stack.enter_context(Client(port, WATCHED))
        client.status_when(
            lambda s: s["reason"].startswith("waiting for identifier, camera.main"), "the wait", 240
        )
        eyes = stack.enter_context(
            command(tmp_path / "2", "run", path, "--only=cameras", "--only=identifier")
        )
        neighbour = stack.enter_context(Client(port, vehicle="second one"))
        client.wait_until_ready(), neighbour.wait_until_ready()
        neighbour.play(Simulation(other).messages(), speed=4)
        client.play(Simulation(flight).messages(), speed=1)
        assert_tracks(wait_for_end(client, flight))
        assert_tracks(wait_for_end(neighbour, other))

        eyes.send_signal(signal.SIGKILL)
        assert "waiting for" in client.status_when(lambda s: not s["ready"], "the loss")["reason"]
        client.wait_for_event("actors.camera.main: it has lost the broker, or died")
    done = rtattitude("run", path, "--only", "camera.side")
    assert done.returncode == 2 and "There are status, estimator" in done.stderr
