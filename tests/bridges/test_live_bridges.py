"""Each bridge as a process on a real broker, against its ecosystem's own reader."""

import asyncio
import itertools
import json
import re
import signal
import struct
import time
from contextlib import contextmanager

import aiohttp
import numpy as np
import pytest
from pymavlink import mavutil
from rosbags.typesys import Stores, get_typestore

from rtattitude.bridges.mavlink.timesync import AutopilotClock
from tests.bridges.test_dirfile import printed
from tests.support import live
from tests.support.bridges import T_NS, autopilot, facing_east
from tests.support.flights import edited, message
from tests.support.ports import free_port

pytestmark = pytest.mark.usefixtures("needs_mosquitto")


@contextmanager
def bridge(folder, kind, *options):
    """Gives a client, once a fix, some rubbish and an attitude have been sent."""
    port, log = free_port(), folder / "log"
    arguments = "bridge", kind, "ascent", "--url", f"mqtt://127.0.0.1:{port}", *options
    with (
        live.mosquitto(folder, port),
        live.Client(port, ["gyro/+", "magnetometer/+", "gps/+"]) as client,
        live.command(log, *arguments),
    ):
        live.wait_for(lambda: "bridging" in log.read_text(), "the bridge")
        for each in (("attitude", b"rubbish"), *facing_east()):
            client.send(*each)
        yield client
    assert re.search(r"in all it dropped.* 1 malformed packets", log.read_text())


def test_a_dirfile_is_read_as_it_grows_and_goes_on_after_a_restart(tmp_path):
    path, fields = tmp_path / "live.dirfile", ("time", "dec_deg", "resets", "lat_deg")
    for count in (1, 2):
        with bridge(tmp_path, "dirfile", "-o", path):
            live.wait_for(lambda n=count: (path / "t_ns").stat().st_size == 8 * n, "a frame", 30)
            assert printed(path, *fields) == pytest.approx(
                np.tile([T_NS / 1e9, 2, 258, 50], (count, 1))
            )


async def first_message(ws, ending, client, packet):
    """The SDK advertises a channel just before it will take subscriptions, so it is asked again."""
    wanted = []
    async for frame in ws:
        if isinstance(frame.data, bytes):
            return wanted[0], frame.data
        told = json.loads(frame.data)
        news = [each for each in told.get("channels", ()) if each["topic"].endswith(ending)]
        wanted += news
        if news or "nknown channel" in told.get("message", ""):
            subscriptions = [{"id": 7, "channelId": wanted[0]["id"]}]
            await ws.send_json({"op": "subscribe", "subscriptions": subscriptions})
            for _ in range(10):
                await asyncio.sleep(0.1)
                client.send(*packet)
    pytest.fail("it closed the connection")


def test_a_foxglove_viewer_gets_the_attitude_as_an_imu(tmp_path):
    async def view(client):
        url = f"ws://127.0.0.1:{port}"
        async with (
            aiohttp.ClientSession() as http,
            http.ws_connect(url, protocols=["foxglove.sdk.v1"]) as ws,
        ):
            channel, data = await first_message(ws, "/attitude", client, facing_east()[1])
        assert (channel["schemaName"], channel["encoding"]) == (kind, "cdr")
        assert struct.unpack_from("<BI", data) == (1, 7)
        return data[13:]

    port, kind = free_port(), "sensor_msgs/msg/Imu"
    with bridge(tmp_path, "foxglove", "--port", port) as client:
        data = asyncio.run(asyncio.wait_for(view(client), 30))
    assert (
        abs(get_typestore(Stores.ROS2_HUMBLE).deserialize_cdr(data, kind).orientation.w) > 1 - 1e-8
    )


@pytest.mark.parametrize(("link", "is_raw"), [("udp", False), ("tcp", True), ("serial", False)])
def test_an_autopilot_gets_north_east_down_and_gives_its_sensors(
    link, is_raw, tmp_path, monkeypatch
):
    monkeypatch.setenv("MAVLINK20", "1")
    mavutil.set_dialect("common")
    (pilot, where), boot_ns, heard = autopilot(link), time.time_ns() - 10**11, {}
    sensors = "--sensor", "imu", "--sensor", "mag", "--sensor", "nav"

    later = itertools.count()

    def answer():
        while news := pilot.recv_msg():
            heard[news.get_type()] = news
            if news.get_type() == "TIMESYNC":
                pilot.mav.timesync_send(time.time_ns() - boot_ns, news.ts1)
        t_us = (time.time_ns() - boot_ns) // 1_000
        if is_raw:  # in thousandths of a g, a radian a second and a gauss
            pilot.mav.raw_imu_send(t_us, 0, 0, -1_000, 1_000, 2_000, 3_000, 250, 0, 500)
        else:
            pilot.mav.highres_imu_send(t_us, 0, 0, -9.8, 1, 2, 3, 0.25, 0, 0.5, 0, 0, 0, 21, 0x1FFF)
        pilot.mav.gps_raw_int_send(t_us, 3, 50 * 10**7, 8 * 10**7, 0, 0, 0, 200, 9_000, 9, 5_000)
        if "ODOMETRY" not in heard:  # a link that has just opened may have lost it
            attitude = facing_east()[1]
            client.send(*edited(attitude, t_ns=T_NS + next(later) % 2 * 10**8))
        return "ODOMETRY" in heard and client.heard["magnetometer/mag"]

    with bridge(tmp_path, "mavlink", "--link", where, *sensors) as client:
        field = live.wait_for(answer, "the sensors", 30)[-1]
    pilot.close()
    plain, odometry, half = heard["ATTITUDE_QUATERNION"], heard["ODOMETRY"], 0.5**0.5
    assert (
        [plain.q1, plain.q2, plain.q3, plain.q4]
        == odometry.q
        == pytest.approx([half, 0, 0, half], abs=1e-4)
    )
    assert odometry.reset_counter == 2 and odometry.time_usec - T_NS // 1_000 in (0, 10**5)
    assert plain.yawspeed == pytest.approx(-0.03)
    assert np.take(odometry.pose_covariance, [15, 18, 20]) == pytest.approx([1e-6, 2e-6, 3e-6])
    assert (
        field["field_nt"][0] == [25_000, 0, -50_000]
        and abs(field["t_ns"][0] - boot_ns - 10**11) < 10**11
    )
    assert client.heard["gyro/imu"][-1]["rate_rad_s"][0] == [1, -2, -3]
    assert client.heard["gps/nav"][-1]["velocity_ned_m_s"] == pytest.approx([0, 2, 0], abs=1e-9)


def test_timesync_follows_a_drifting_clock_through_jitter_with_even_steps():
    rng, clock, errors_ns = np.random.default_rng(1), AutopilotClock(), []
    for t_ns in range(T_NS, T_NS + 90 * 10**9, 500_000_000):
        theirs_ns = round((t_ns - T_NS) * (1 + 40e-6))
        out_ns, back_ns = (int(each) for each in 1e6 + rng.exponential(2e6, 2))
        clock.add(t_ns - out_ns, theirs_ns, t_ns + back_ns)
        errors_ns += [clock.unix_ns(theirs_ns) - t_ns] if clock.is_known else []
    assert abs(np.array(errors_ns[60:])).max() < 5e5 and abs(np.diff(errors_ns)).max() < 3e5


def test_a_link_that_is_a_file_is_refused():
    assert "--link must be" in live.refusal("bridge", "mavlink", "float", "--link", __file__)


def test_a_bridge_that_falls_behind_says_how_much_it_lost(tmp_path):
    port, log, path, count = free_port(), tmp_path / "log", tmp_path / "live.dirfile", 30_000
    arguments = "bridge", "dirfile", "float", "--url", f"mqtt://127.0.0.1:{port}", "-o", path
    numbers = itertools.count(1)

    def sent():
        client.send(*edited(facing_east()[1], seq=(seq := next(numbers)), t_ns=T_NS + seq))
        return seq

    def latest():
        times_ns = np.fromfile(path / "t_ns", np.int64)
        return times_ns[-1] - T_NS if len(times_ns) else 0

    with (
        live.mosquitto(tmp_path, port),
        live.Client(port, ["status"]) as client,
        live.command(log, *arguments) as running,
    ):
        live.wait_for(lambda: "bridging" in log.read_text(), "the bridge")
        sent()
        live.wait_for(latest, "the first frame")
        running.send_signal(signal.SIGSTOP)
        try:
            assert [sent() for _ in range(count)]
        finally:
            running.send_signal(signal.SIGCONT)
        live.wait_for(lambda: sent() and latest() > count + 1, "it to catch up")
    lost = re.search(r"in all it dropped .*?(\d+) attitudes that never", log.read_text())
    assert int(lost[1]) == latest() - (path / "t_ns").stat().st_size // 8 > 0


def test_a_foxglove_viewer_that_stops_reading_is_told_of(tmp_path):
    async def stall(client):
        async with (
            aiohttp.ClientSession() as http,
            http.ws_connect(f"ws://127.0.0.1:{port}", protocols=["foxglove.sdk.v1"]) as ws,
        ):
            client.send(*window)
            await first_message(ws, "raw", client, window)
            for _ in range(2_000):  # it holds the event loop, so nothing is read meanwhile
                client.send(*window)
                time.sleep(0.002)  # noqa: ASYNC251

    size = {"width_px": 200, "height_px": 100, "x0_px": 0, "y0_px": 0, "dtype": "u8"}
    window = message("frame/main", t_ns=T_NS, exposure_s=0.1, pixels=bytes(20_000), **size)
    with bridge(tmp_path, "foxglove", "--frames", "--port", port := free_port()) as client:
        asyncio.run(asyncio.wait_for(stall(client), 60))
    assert "that a viewer was too slow for" in (tmp_path / "log").read_text()
