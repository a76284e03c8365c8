"""`Client`, with real brokers and the real service."""

import asyncio
import subprocess
import sys
from contextlib import ExitStack

import msgpack
import pytest
from rtattitude.sim.simulation import Simulation

from rtattitude import Client, InputError
from rtattitude.library import client as module
from tests.library.test_estimator import MS, START_NS, fed, turning
from tests.support import live
from tests.support.flights import STAR_LISTS, scenario
from tests.support.ports import free_port


def packet(t_ms):
    return vars(turning(START_NS + t_ms * MS)) | {"seq": t_ms}


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.01)


def test_it_loads_neither_numba_nor_the_catalogue():
    script = "import sys; from rtattitude import Client; Client(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert "aiomqtt" in loaded and "numba" not in loaded and "catalog" not in loaded


def test_it_flies_the_service_and_commands_it(tmp_path):
    flight, port = scenario("float", STAR_LISTS, duration_s=2.0), free_port()
    *_, (_, _, wanted) = fed(flight)

    async def fly():
        async with Client(f"mqtt://127.0.0.1:{port}") as client, asyncio.timeout(30):
            async for topic, fields in client.packets("status", "health/#"):
                if topic == "status" and fields["ready"]:
                    break
            for _, (topic, payload) in Simulation(flight).messages():
                assert await client.publish(topic, msgpack.unpackb(payload))
                await asyncio.sleep(0.002)
            async for attitude in client.attitudes():
                if attitude.t_ns == wanted.t_ns:
                    break
            ahead = client.at(attitude.t_ns + 20 * MS)
            turned = (wanted.as_rotation().inv() * ahead.as_rotation()).magnitude()
            assert attitude.mode == "tracking" and turned == pytest.approx(1.05e-4, rel=0.3)

            assert "disabled" in await client.command("disable", sensor="main")
            with pytest.raises(InputError, match="must be one of"):
                await client.command("disable", sensor="other")
            with pytest.raises(TimeoutError, match="no answer to set_camera"):
                await client.command("set_camera", sensor="main", gain=1, timeout_s=0.1)
            with pytest.raises(InputError, match="gyro/imu: t_ns is missing"):
                await client.publish("gyro/imu", {})

    with live.service(tmp_path, port), live.Client(port) as other:
        other.wait_until_ready()
        asyncio.run(fly())


@pytest.mark.usefixtures("needs_mosquitto")
def test_it_outlives_its_broker_and_a_slow_reader_loses_only_the_oldest(tmp_path, monkeypatch):
    monkeypatch.setattr(module, "_MOST_WAITING", 3)
    port = free_port()

    async def listen():
        with live.mosquitto(tmp_path, port) as broker, ExitStack() as later:
            async with Client(f"mqtt://127.0.0.1:{port}", "b", instrument="scope") as client:
                attitudes = client.attitudes()
                await client.publish("pointing/scope", b"rubbish")
                await client.publish("attitude", packet(1))
                await client.publish("pointing/scope", packet(2))
                assert (await anext(attitudes)).seq == 2
                broker.kill()
                await until(lambda: not client.is_connected)
                await asyncio.sleep(0.1)
                assert not await client.publish("pointing/scope", packet(3))
                later.enter_context(live.mosquitto(tmp_path, port))
                await until(lambda: client.is_connected)
                for t_ms in range(4, 9):
                    await client.publish("pointing/scope", packet(t_ms))
                await until(lambda: client.latest.seq == 8)
        assert [each.seq async for each in attitudes] == [6, 7, 8] and client.dropped == 2

    asyncio.run(listen())


def test_misuse_and_an_absent_broker_are_explained(monkeypatch):
    monkeypatch.setattr("rtattitude.bus.link.TIMEOUT_S", 0.1)
    for arguments, cause in (
        ({"url": "http://127.0.0.1"}, "has the form mqtt://"),
        ({"vehicle": "a/b"}, "vehicle: the name"),
        ({"username": "a"}, "both"),
        ({"url": "mqtts://127.0.0.1", "ca_file": "absent.pem"}, "absent.pem"),
    ):
        with pytest.raises(InputError, match=cause):
            Client(**arguments)
    client = Client(f"mqtt://127.0.0.1:{free_port()}")
    with pytest.raises(InputError, match="async with"):
        client.attitudes()
    with pytest.raises(InputError, match="no broker at"):
        asyncio.run(client.__aenter__())
