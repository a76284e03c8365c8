"""The monitor's doors, its figures, and what scripts get."""

import asyncio
import contextlib
import json
import runpy
import subprocess
import threading
import time

import aiohttp
import numpy as np
import paho.mqtt.subscribe
import pytest
from astropy import units
from astropy.coordinates import AltAz, EarthLocation, get_body
from astropy.time import Time
from astropy.utils import iers
from prometheus_client.parser import text_string_to_metric_families
from rich.console import Console
from scipy.spatial.transform import Rotation

from rtattitude import InputError
from rtattitude.bus.access import Bus, read_secret
from rtattitude.bus.packets import AttitudePacket
from rtattitude.config.address import Address
from rtattitude.config.operations import MonitorSettings
from rtattitude.ground.monitor import pointing, scene, terminal, viewers
from rtattitude.ground.monitor.gate import Gate
from rtattitude.ground.monitor.latest import LatestValues
from rtattitude.ground.monitor.server import serving
from rtattitude.sky import bodies
from rtattitude.sky.observer import Site
from tests.support.data import ROOT
from tests.support.flights import ARCSEC, config, message
from tests.support.live import COMMAND, Client, mosquitto, process, refusal, write_config
from tests.support.ports import free_port

TOKEN = "a token of some length"
ATTITUDE = {
    **{"seq": 1, "t_ns": 1_789_189_200 * 10**9, "q": [0, 0, 0, 1], "mode": "tracking", "resets": 0},
    **{"ra_deg": 10.5, "dec_deg": -20.25, "roll_deg": 0, "rate_rad_s": [0] * 3, "bias_rad_s": []},
    "cov_rad2": (np.diag([81.0, 4, 1]) * ARCSEC**2).ravel().tolist(),
}


@pytest.fixture
def broker(tmp_path, needs_mosquitto):
    """Its port. A stand-in for the service publishes on it, twenty times a second."""
    port, ending = free_port(), threading.Event()

    def publish():
        while not ending.wait(0.05):
            client.send("attitude", ATTITUDE | {"t_ns": time.time_ns()})
            client.send("status", {"ready": True, "mode": "tracking"})
            client.send("health/gyros/imu", {"t_ns": 1, "level": "yellow", "rate_hz": 50})

    with mosquitto(tmp_path, port), Client(port, ["event"]) as client:
        (thread := threading.Thread(target=publish)).start()
        yield port
        ending.set()
        thread.join()


@contextlib.asynccontextmanager
async def visiting(broker, **keys):
    settings = config(monitor={"port": free_port(), **keys})
    async with (
        serving(settings, Bus(Address("127.0.0.1", broker), "gondola")) as address,
        aiohttp.ClientSession(address) as session,
    ):
        yield session


def test_another_address_or_commands_need_a_token(monkeypatch, tmp_path):
    (tmp_path / "token").write_text(f"{TOKEN} \r\n \r\n", "utf-8-sig")
    assert read_secret("RTATTITUDE_TOKEN", tmp_path / "token") == TOKEN
    for keys in ({"listen": "0.0.0.0"}, {"commands": True}):
        with pytest.raises(InputError, match="no token"):
            Gate(MonitorSettings(**keys))
    monkeypatch.setenv("RTATTITUDE_TOKEN", "short")
    with pytest.raises(InputError, match="12 characters"):
        Gate(MonitorSettings())
    assert "--listen" in refusal("monitor", "float", "--listen", "nonsense")


@pytest.mark.parametrize("commands", [False, True])
def test_who_gets_in(commands, broker, monkeypatch):
    monkeypatch.setenv("RTATTITUDE_TOKEN", TOKEN)
    bearer, renamed = {"Authorization": f"Bearer {TOKEN}"}, {"Host": "rebound.invalid"}
    foreign, order = {"Origin": "http://other.invalid"}, {"do": "explode"}

    async def visit():
        async with visiting(broker, commands=commands) as session:

            async def status(path, *headers, body=None):
                merged = {key: value for each in headers for key, value in each.items()}
                verb = "POST" if body else "GET"
                async with session.request(verb, path, headers=merged, json=body) as answer:
                    return answer.status

            for path in ("/", "/metrics", "/stars"):
                assert await status(path) == await status(path, renamed, bearer) == 200
                assert await status(path, renamed) == 401
            assert await status("/metrics", renamed, {"Authorization": "Bearer é"}) == 401
            assert await status("/static/..%2Fgate.py") == 404
            assert await status("/preview/7") == 204
            assert await status("/command", body=order) == 403
            assert await status("/command", bearer, foreign, body=order) == 403
            for body in (order, [1], {"do": "disable", "sensor": 5}):
                assert await status("/command", bearer, body=body) == (400 if commands else 403)
            with pytest.raises(aiohttp.WSServerHandshakeError, match="403"):
                await session.ws_connect("/socket", headers=foreign)

    asyncio.run(visit())


def test_a_viewer_that_stops_reading_is_dropped_and_the_other_misses_nothing(broker, monkeypatch):
    monkeypatch.setattr(viewers, "_DROPPED_AFTER_S", 1.0)

    async def visit():
        async with visiting(broker) as session:
            slow, quick = await session.ws_connect("/socket"), await session.ws_connect("/socket")
            await quick.receive_json()
            times_s = []
            while len(times_s) < 10:
                news = await quick.receive_json()
                times_s += [row[0] for row in news["rows"]]
                await quick.send_str("shown")
            assert news["headline"]["live"] and (np.diff(times_s) > 0).all()
            assert len([each async for each in slow]) <= 2  # and then it is closed
            return await (await session.get("/metrics")).text()

    samples = {
        (each.name, *each.labels.values()): each.value
        for family in text_string_to_metric_families(asyncio.run(visit()))
        for each in family.samples
    }
    assert samples["rtattitude_ready", "gondola"] == 1
    assert samples["rtattitude_mode", "tracking", "gondola"] == 1
    assert samples["rtattitude_health_level", "gyros/imu", "gondola"] == 1


def test_old_numbers_are_not_live_and_text_reaches_a_terminal_as_text(monkeypatch):
    latest, console = (
        LatestValues(config()),
        Console(width=120, force_terminal=True, color_system=None),
    )
    for t_ns in range(5):
        latest.take(message("attitude", **ATTITUDE | {"t_ns": t_ns}))
    text = "[bold]x[/] \x1b[2J"
    latest.take(message("event", seq=1, source="a", kind="b", level="red", text=text))
    assert scene.headline(latest, None)["live"]
    later_s = time.monotonic() + 1.1
    monkeypatch.setattr(time, "monotonic", lambda: later_s)
    latest.take(message("attitude", **ATTITUDE | {"t_ns": t_ns}))  # a stream that is frozen
    with console.capture() as captured:
        console.print(terminal.view(latest, None))
    assert all(each in captured.get() for each in ("NO DATA", "OLD", "ALARM", "[bold]x[/] ?[2J"))


def test_a_delayed_stream_is_flagged_and_a_fix_is_never_newer_than_the_attitude(monkeypatch):
    latest, fresh = LatestValues(config()), {"value": 0, "yellow": 1, "red": 2, "level": "green"}
    slow = {"t_ns": time.time_ns() - 600 * 10**9, "mode": "stars_only"}
    latest.take(message("attitude", **ATTITUDE | slow))
    latest.take(message("quality", t_ns=1, indicators={"fix_age_s": fresh}))
    later_s = time.monotonic() + 5
    monkeypatch.setattr(time, "monotonic", lambda: later_s)
    news = scene.headline(latest, None)
    assert news["live"] and news["fix_age_s"] >= 5 and "600 s behind" in news["why"]


def test_what_a_dead_service_left_on_the_broker_is_not_live(tmp_path, needs_mosquitto):
    async def visit():
        async with visiting(port) as session:
            while 'name="gps/nav"' not in (text := await (await session.get("/metrics")).text()):
                await asyncio.to_thread(client.send, "health/gps/nav", health)
            return text

    port, health = free_port(), {"t_ns": 1, "level": "green"}
    with mosquitto(tmp_path, port), Client(port) as client:
        client.send("status", {"ready": True, "mode": "tracking"}, retain=True)
        client.send("health/gyros/imu", health, retain=True)
        client.status_when(bool, "the status")
        text = asyncio.run(asyncio.wait_for(visit(), 30))
    assert 'rtattitude_ready{vehicle="gondola"} 0.0' in text and "imu" not in text


@pytest.mark.parametrize(("roll_deg", "sigmas"), [(0, (1, 2)), (90, (2, 1))])
def test_sigmas_on_the_sky_follow_the_roll(roll_deg, sigmas):
    q = Rotation.from_euler("ZYX", [30, -50, roll_deg], degrees=True).as_quat().tolist()
    found = pointing.angles(AttitudePacket(**ATTITUDE | {"q": q}), None)
    assert [found[name][1] for name in ("ra", "dec", "roll")] == pytest.approx([*sigmas, 9])


def test_the_sun_and_moon_are_where_astropy_has_them():
    site, t_ns = Site(-77.8, 166.7, 37_000.0), 1_600_000_000 * 10**9
    when = Time(t_ns * 1e-9, format="unix")
    place = EarthLocation(lat=-77.8 * units.deg, lon=166.7 * units.deg, height=37 * units.km)
    with iers.conf.set_temp("auto_download", False):
        for name, ours in (("sun", bodies.sun(t_ns)), ("moon", bodies.moon(t_ns, site))):
            theirs = get_body(name, when, place)
            vector = theirs.cartesian.xyz.value
            assert np.linalg.norm(ours - vector / np.linalg.norm(vector)) < 90 * ARCSEC
            height = theirs.transform_to(AltAz(obstime=when, location=place)).alt.rad
            up = bodies.zenith(t_ns, site)
            assert np.arcsin(ours @ up) == pytest.approx(height, abs=90 * ARCSEC)


def test_listen_watch_and_the_example_client(broker, tmp_path, monkeypatch, capsys):
    path, piped = write_config(tmp_path, broker, embedded=False), {"stdout": subprocess.PIPE}
    with (
        Client(broker, ["event"]) as client,
        process(COMMAND, "watch", path, "--once", **piped) as watch,
    ):
        client.send("odd/a", {"image": b"\xff", "n": float("nan")}, retain=True)
        client.send("odd/b", b"\xc1", retain=True)
        with process(COMMAND, "listen", path, "odd/#", "--count", 2, **piped) as listen:
            first, second = sorted(map(json.loads, listen.stdout), key=lambda each: each["topic"])
        shown = watch.stdout.read().decode()
        assert watch.wait(20) == 0 and "TRACKING" in shown and "-20.25000°" in shown
    assert first["packet"] == {"v": 1, "image": "/w==", "n": None} and second["malformed"]
    assert "is not a topic" in refusal("listen", path, "a#")

    real = paho.mqtt.subscribe.callback

    def once(show, topic, hostname, port):
        real(
            lambda client, *rest: (show(client, *rest), client.disconnect()),
            topic,
            0,
            None,
            hostname,
            broker,
        )

    monkeypatch.setattr(paho.mqtt.subscribe, "callback", once)
    runpy.run_path(str(ROOT / "docs/examples/client.py"))
    assert capsys.readouterr().out.startswith("tracking 10.5 -20.25\n")
