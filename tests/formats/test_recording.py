"""`record`, `run --record` and `replay` as processes, on a real broker."""

import os
import resource
import time

import msgpack
import numpy as np
import pytest
from rtattitude.sim.simulation import Simulation

from rtattitude.bus.access import Bus
from rtattitude.bus.broker import EmbeddedBroker
from rtattitude.bus.packets import Message
from rtattitude.formats.logs.reader import FlightLog
from rtattitude.service.recorder import Recorder
from tests.support.flights import STAR_LISTS, config, fly, message, scenario
from tests.support.live import (
    FLOAT,
    Client,
    command,
    rtattitude,
    service,
    wait_for,
    wait_for_end,
    write_config,
)
from tests.support.logs import official
from tests.support.ports import free_port

PREFIX = "rtattitude/gondola/"


@pytest.fixture
def port():
    with EmbeddedBroker(Bus.of(config(bus={"port": (number := free_port())}))):
        yield number


def recording(folder, port, text=FLOAT, **options):
    path = write_config(folder, port, text, embedded=False)
    return command(folder / "said", "record", path, "-o", folder / "a.mcap", **options)


def wait_until_recording(folder):
    wait_for(lambda: "recording rtattitude" in (folder / "said").read_text(), "the recorder")


def logged(path, topic):
    return [each.payload for _, each in FlightLog([path]).entries() if each.topic == PREFIX + topic]


def test_what_is_recorded_in_parts_is_replayed_byte_for_byte(port, tmp_path):
    timed = list(Simulation(scenario("float", STAR_LISTS, duration_s=3.0)).messages())
    timed.append((3.0, Message("my own/topic", msgpack.packb("=1+1"))))
    before_ns = time.time_ns()
    with recording(tmp_path, port, FLOAT + "[record]\nrotate_s = 1"), Client(port) as client:
        wait_until_recording(tmp_path)
        client.play(timed, speed=1)
        wait_for(lambda: logged(tmp_path / "a.mcap", "my own/topic"), "the last packet")
    parts = [tmp_path / "a.mcap", *sorted(tmp_path.glob("a.0*.mcap"))]
    entries = [entry for path in parts for entry in official(path)]
    assert len(parts) >= 3 and [each[1:] for each in entries] == [
        (PREFIX + t, p) for _, (t, p) in timed
    ]
    assert before_ns < entries[0][0] < entries[-1][0] < time.time_ns()

    with Client(port, ["#"]) as client:
        assert rtattitude("replay", parts[0], "--speed", 4).returncode == 0
        wait_for(lambda: client.heard["my own/topic"], "the replay")
    assert client.heard["gyro/imu"] == [
        msgpack.unpackb(p) for _, (t, p) in timed if t == "gyro/imu"
    ]


def test_kill_9_loses_under_a_second_and_a_restart_overwrites_nothing(port, tmp_path):
    with Client(port) as client:
        with recording(tmp_path, port) as running:
            wait_until_recording(tmp_path)
            for seq in range(150):
                client.send("gps/nav", {"seq": seq})
                time.sleep(0.02)
            running.kill()
        kept = [msgpack.unpackb(each)["seq"] for each in logged(tmp_path / "a.mcap", "gps/nav")]
        assert len(kept) >= 100 and kept == list(range(len(kept)))
        first = (tmp_path / "a.mcap").read_bytes()
        with recording(tmp_path, port):
            wait_until_recording(tmp_path)
            client.send("gps/nav", {"seq": 999})
            wait_for(lambda: len(logged(tmp_path / "a.mcap", "gps/nav")) == len(kept) + 1, "part 2")
    assert (tmp_path / "a.mcap").read_bytes() == first


def little_room():
    resource.setrlimit(resource.RLIMIT_FSIZE, (8_000_000, 8_000_000))


def test_a_full_disk_stops_the_recording_with_an_alarm_and_never_the_attitude(tmp_path):
    port, flight, log = free_port(), scenario(duration_s=3.0), tmp_path / "a.mcap"
    fly(scenario(duration_s=0.2))  # so that no cache has to be written under the limit
    with (
        service(tmp_path, port, arguments=["--record", log], preexec_fn=little_room),
        Client(port, ["attitude", "status", "event"]) as client,
    ):
        client.wait_until_ready()
        client.play(Simulation(flight).messages(), speed=1)
        flown = wait_for_end(client, flight)
        assert client.wait_for_event("the recording has stopped")["level"] == "red"
        status = client.status_when(
            lambda s: any("recorder" in a for a in s["alarms"]), "the alarm"
        )
    assert status["ready"] and set(np.diff(flown.column("t_ns"))) == {20_000_000}
    assert log.stat().st_size == 8_000_000 and len(logged(log, "frame/main")) >= 2


def test_it_records_again_after_a_passing_fault_and_always_has_room_for_sensors(
    tmp_path, monkeypatch
):
    recorder = Recorder(config(), Bus.of(config()), tmp_path / "a.mcap")
    with recorder.recording as recording:
        with monkeypatch.context() as broken:
            broken.setattr("os.fsync", lambda _: os.close(-1))
            wait_for(lambda: recording.failure, "the failure")
        wait_for(lambda: not recording.failure, "the retry")
        for each in (*(Message(f"mine/{k}", b"") for k in range(1_500)), message("gyro/imu")):
            recorder.handle(each)
    assert (
        len(logged(tmp_path / "a.mcap", "gyro/imu")) == 1
        and recorder.health().counts["log"]["dropped"] > 500
    )


def test_record_alone_ends_with_status_1_on_a_full_disk(port, tmp_path):
    with recording(tmp_path, port, preexec_fn=little_room) as running, Client(port) as client:
        wait_until_recording(tmp_path)
        client.send("frame/main", np.random.default_rng(0).bytes(9_000_000))
        assert running.wait(30) == 1
    assert "File too large" in (tmp_path / "said").read_text()


@pytest.mark.monte_carlo
def test_a_flight_recorded_with_few_frames_replays_to_the_same_attitude(tmp_path):
    port, flight, log = free_port(), scenario(duration_s=3.0), tmp_path / "a.mcap"
    with (
        service(tmp_path, port, arguments=["--record", log, "--frames", 60]),
        Client(port) as client,
    ):
        client.wait_until_ready()
        *early, last = (each for each in Simulation(flight).messages() if each[0] < 3.002)
        client.play(early, speed=1)
        client.status_when(lambda s: s["counts"].get("stars/main", {}).get("fused") == 30, "frames")
        client.send(*last[1])
        live = wait_for_end(client, flight).attitudes[-1]
        wait_for(lambda: live in map(msgpack.unpackb, logged(log, "attitude")), "the log")
    assert len(logged(log, "frame/main")) == 1
    assert rtattitude("replay", log, "-o", tmp_path / "b.mcap").returncode == 0
    again = msgpack.unpackb(logged(tmp_path / "b.mcap", "attitude")[-1])
    assert again | {"seq": 0} == live | {"seq": 0}


@pytest.mark.parametrize(
    ("settings", "kept"),
    [({"frames": "none"}, 0), ({"frames": "lost"}, 1), ({}, 2), ({"reserve_mb": 1e12}, 0)],
)
def test_the_choice_of_frames_and_the_reserve_leave_other_packets_alone(settings, kept, tmp_path):
    chosen, frame = config(record=settings), message("frame/main")
    recorder = Recorder(chosen, Bus.of(chosen), tmp_path / "a.mcap")
    with recorder.recording:
        if "reserve_mb" in settings:
            wait_for(lambda: list(recorder.tick()) and recorder.trouble, "the alarm")
        for each in (frame, message("status", ready=True, mode="tracking"), frame):
            recorder.handle(each)
    assert [len(logged(tmp_path / "a.mcap", topic)) for topic in ("frame/main", "status")] == [
        kept,
        1,
    ]
