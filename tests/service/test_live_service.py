"""`rtattitude run` as a process, on a real broker, through a client that knows only the docs."""

import contextlib
import signal
import socket
import subprocess
import sys

import numpy as np
import psutil
import pytest
from PIL import Image
from rtattitude.sim.simulation import Simulation

from tests.support.data import ROOT, real_frames
from tests.support.flights import STAR_LISTS, fly, scenario
from tests.support.live import (
    FLOAT,
    Client,
    is_listening,
    mosquitto,
    rtattitude,
    service,
    wait_for,
    wait_for_end,
)
from tests.support.ports import free_port


@pytest.mark.parametrize(
    "embedded",
    [True, False],
    ids=["embedded", "mosquitto"],
)
@pytest.mark.monte_carlo
def test_the_sim_command_flies_the_service(embedded, tmp_path, request):
    port = free_port()
    with contextlib.ExitStack() as stack:
        if not embedded:
            request.getfixturevalue("needs_mosquitto")
            stack.enter_context(mosquitto(tmp_path, port))
        stack.enter_context(service(tmp_path, port, embedded=embedded))
        client = stack.enter_context(Client(port, ["attitude", "status", "stars/main"]))
        status = client.wait_until_ready()
        assert status["mode"] == "searching" and "no packet yet" in status["reason"]

        done = rtattitude("sim", "float", "--config", tmp_path / "config.toml", "--duration", 5)
        assert done.returncode == 0
        flown = wait_for_end(client, scenario(duration_s=5.0))
        client.status_when(lambda status: status["mode"] == "tracking", "tracking")
        assert set(np.diff(flown.column("t_ns"))) == {20_000_000}
        assert (flown.rms_arcsec(1) < [5, 1, 1]).all()
        assert any(packet["guided"] for packet in client.heard["stars/main"])

        client.send("gyro/imu", b"\xc1")
        status = client.status_when(lambda status: status["malformed"], "the report")
        assert status["malformed"]["gyro/imu"]["count"] == 1 and status["ready"]
        status = client.status_when(lambda status: status["age_s"] > 2, "the silence to show")
        assert "no attitude for" in status["reason"] and status["mode"] == "searching"


def test_a_stream_faster_than_real_time_ends_in_the_same_state_as_with_no_bus(tmp_path):
    flight, port = scenario("float", STAR_LISTS, duration_s=12.0), free_port()
    *early, last = (each for each in Simulation(flight).messages() if each[0] < 12.002)
    assert last[1].topic == "gyro/imu"
    with service(tmp_path, port), Client(port) as client:
        client.wait_until_ready()
        client.play(early, speed=5)
        client.status_when(
            lambda s: s["counts"].get("stars/main", {}).get("fused") == 120, "frames"
        )
        client.send(*last[1])
        live = wait_for_end(client, flight).attitudes[-1]
    assert live | {"seq": 0} == fly(flight).attitudes[-1] | {"seq": 0}


def test_the_real_sost_sequence_comes_out_as_its_true_attitudes(data, tmp_path):
    frames, port = real_frames(data / "frames/sost-sequence"), free_port()
    text = "[cameras.pi]\nwidth_px = 1024\nheight_px = 1024\nfov_deg = 50\n"
    with service(tmp_path, port, text), Client(port) as client:
        client.wait_until_ready()
        for seq, frame in enumerate(frames):
            t_ns = (1_469_669_359 + frame.t_rel_s) * 10**9
            size = {"width_px": 1024, "height_px": 1024, "dtype": "u8", "exposure_s": 0.8}
            pixels = Image.open(frame.path).convert("L").tobytes()
            client.send("frame/pi", {"seq": seq, "t_ns": t_ns, "pixels": pixels, **size})
        wait_for(lambda: len(client.heard["attitude"]) == 6, "six attitudes")
    for frame, packet in zip(frames, client.heard["attitude"], strict=True):
        assert packet["mode"] == "stars_only" and frame.is_solved_right(packet["q"])


@pytest.mark.parametrize(
    "how",
    [pytest.param(signal.SIGINT, marks=pytest.mark.monte_carlo), signal.SIGTERM, signal.SIGKILL],
)
def test_the_embedded_broker_is_on_loopback_only_and_ends_with_the_service(how, tmp_path):
    port = free_port()
    with service(tmp_path, port) as running, Client(port) as client:
        client.wait_until_ready()
        (broker,) = psutil.Process(running.pid).children()
        listening = [each.laddr for each in broker.net_connections() if each.status == "LISTEN"]
        assert listening == [("127.0.0.1", port)]
        running.send_signal(how)
        assert running.wait(20) == (-9 if how == signal.SIGKILL else 0)
        wait_for(lambda: not is_listening(port), "the broker's end")


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_the_retained_status_turns_false_when_the_service_ends(how, tmp_path, needs_mosquitto):
    port = free_port()
    with mosquitto(tmp_path, port), service(tmp_path, port, embedded=False) as running:
        with Client(port) as client:
            client.wait_until_ready()
            running.send_signal(how)
            client.status_when(lambda status: not status["ready"], "the last word")
        with Client(port) as latecomer:
            latecomer.status_when(lambda status: not status["ready"], "the retained status")


def test_waits_for_a_broker_that_is_absent_and_returns_after_it_restarts(tmp_path, needs_mosquitto):
    port, flight = free_port(), scenario("float", STAR_LISTS, duration_s=2.0)
    with service(tmp_path, port, embedded=False):
        wait_for(lambda: "no broker at" in (tmp_path / "log").read_text(), "the warning")
        with mosquitto(tmp_path, port), Client(port) as client:
            client.wait_until_ready()
        with mosquitto(tmp_path, port), Client(port) as client:
            client.wait_until_ready()
            client.play(Simulation(flight).messages(), speed=2)
            assert wait_for_end(client, flight).attitudes[-1]["mode"] == "tracking"


def test_an_embedded_broker_that_dies_is_restarted(tmp_path):
    port = free_port()
    with service(tmp_path, port) as running:
        with Client(port) as client:
            client.wait_until_ready()
        psutil.Process(running.pid).children()[0].kill()
        wait_for(lambda: "restarting" in (tmp_path / "log").read_text(), "the restart")
        with Client(port) as client:
            client.wait_until_ready()


def test_fixes_that_overtake_the_gyro_on_a_busy_bus_wait_for_it(tmp_path):
    flight, port = scenario("tracker", duration_s=4.0), free_port()
    timed = [
        (t if t < 0.5 or "gyro" in m.topic else 0.5, m)
        for t, m in Simulation(flight).messages()
        if m.topic != "truth"
    ]
    with (
        service(tmp_path, port, (ROOT / "configs/tracker.toml").read_text()),
        Client(port) as client,
    ):
        client.wait_until_ready()
        client.play(sorted(timed, key=lambda each: each[0]), speed=4)
        assert set(wait_for_end(client, flight).column("mode")) == {"tracking"}


def test_a_port_in_use_and_an_absent_broker_are_explained(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        (tmp_path / "a.toml").write_text(f"{FLOAT}\n[bus]\nport = {taken.getsockname()[1]}")
        done = rtattitude("run", tmp_path / "a.toml")
    assert done.returncode == 2 and "set url" in done.stderr
    done = rtattitude("sim", "float", "--config", tmp_path / "a.toml")
    assert done.returncode == 2 and "Start `rtattitude run` first" in done.stderr


def test_no_kernel_is_loaded_or_compiled_after_the_warm_up():
    script = """
import sys
from pathlib import Path
from rtattitude.compiler.kernel import Kernel
from rtattitude.service.warm_up import warm_up
from tests.support.flights import adding, config, fly, message, scenario
from rtattitude.formats.stored.loads import command_fields

flight = scenario("ips", duration_s=2.5)
fields = command_fields(Path("tests/formats/load-1.toml"), "1", config("ips"))
order = message("command", do="load", **fields)

def loaded():
    modules = [module for name, module in sys.modules.items() if name.startswith("rtattitude.")]
    values = [value for module in modules for value in vars(module).values()]
    return {(k, each.name) for k in values if isinstance(k, Kernel) for each in k.loaded}

warm_up(config("ips"))
warm_up(config("ascent"))
before = loaded()
for path in Path("configs/scenarios").glob("*.toml"):
    fly(scenario(path.stem, duration_s=2.5))
fly(flight, tamper=adding((0.0, order)))
new = {kernel.__name__ for kernel, _ in loaded() - before}
print(sorted(name for name in new if "tangent" not in name))  # those only build an index
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert done.stdout == "[]\n", done.stderr
