"""Each bridge as a process on a real broker, against its ecosystem's own reader."""

import asyncio
import json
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
from tests.support.bridges import T_NS, facing_east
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
    assert "in all it dropped 1 malformed packets" in log.read_text()


def test_a_dirfile_is_read_as_it_grows_and_goes_on_after_a_restart(tmp_path):
    path, fields = tmp_path / "live.dirfile", ("time", "dec_deg", "resets", "lat_deg")
    for count in (1, 2):
        with bridge(tmp_path, "dirfile", "-o", path):
            live.wait_for(lambda n=count: (path / "t_ns").stat().st_size == 8 * n, "a frame", 30)
            assert printed(path, *fields) == pytest.approx(
                np.tile([T_NS / 1e9, 2, 258, 50], (count, 1))
            )


def test_a_foxglove_viewer_gets_the_attitude_as_an_imu(tmp_path):
    async def view(client):
        url = f"ws://127.0.0.1:{port}"
        async with (
            aiohttp.ClientSession() as http,
            http.ws_connect(url, protocols=["foxglove.sdk.v1"]) as ws,
        ):
            async for frame in ws:
                if isinstance(frame.data, bytes):
                    assert struct.unpack_from("<BI", frame.data) == (1, 7)
                    return frame.data[13:]
                for each in json.loads(frame.data).get("channels", ()):
                    if each["topic"] == "/attitude":
                        assert (each["schemaName"], each["encoding"]) == (kind, "cdr")
                        wanted = [{"id": 7, "channelId": each["id"]}]
                        await ws.send_json({"op": "subscribe", "subscriptions": wanted})
                        for _ in range(10):
                            await asyncio.sleep(0.1)
                            client.send(*facing_east()[1])
        pytest.fail("it closed the connection")

    port, kind = free_port(), "sensor_msgs/msg/Imu"
    with bridge(tmp_path, "foxglove", "--port", port) as client:
        data = asyncio.run(asyncio.wait_for(view(client), 30))
    assert (
        abs(get_typestore(Stores.ROS2_HUMBLE).deserialize_cdr(data, kind).orientation.w) > 1 - 1e-8
    )


def test_an_autopilot_gets_north_east_down_and_gives_its_sensors(tmp_path, monkeypatch):
    monkeypatch.setenv("MAVLINK20", "1")
    mavutil.set_dialect("common")
    where, boot_ns, heard = f"127.0.0.1:{free_port()}", time.time_ns() - 10**11, {}
    pilot = mavutil.mavlink_connection(f"udpin:{where}", source_system=1, source_component=1)
    sensors = "--sensor", "imu", "--sensor", "mag", "--sensor", "nav"

    def answer():
        while message := pilot.recv_msg():
            heard[message.get_type()] = message
            if message.get_type() == "TIMESYNC":
                pilot.mav.timesync_send(time.time_ns() - boot_ns, message.ts1)
        t_us = (time.time_ns() - boot_ns) // 1_000
        pilot.mav.highres_imu_send(t_us, 0, 0, -9.8, 1, 2, 3, 0.25, 0, 0.5, 0, 0, 0, 21, 0x1FFF)
        pilot.mav.gps_raw_int_send(t_us, 3, 50 * 10**7, 8 * 10**7, 0, 0, 0, 200, 9_000, 9, 5_000)
        return "ODOMETRY" in heard and client.heard["magnetometer/mag"]

    with bridge(tmp_path, "mavlink", "--link", f"udpout:{where}", *sensors) as client:
        field = live.wait_for(answer, "the sensors", 30)[-1]
    pilot.close()
    plain, odometry, half = heard["ATTITUDE_QUATERNION"], heard["ODOMETRY"], 0.5**0.5
    assert (
        [plain.q1, plain.q2, plain.q3, plain.q4]
        == odometry.q
        == pytest.approx([half, 0, 0, half], abs=1e-4)
    )
    assert (odometry.reset_counter, odometry.time_usec) == (2, T_NS // 1_000)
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
