"""The actors' asynchronous paths, on the test's own event loop and a real broker."""

import asyncio
import threading
from contextlib import ExitStack, asynccontextmanager

import msgpack
import pytest
from rtattitude.sim.simulation import Simulation

from rtattitude import InputError
from rtattitude.bus.access import Bus
from rtattitude.bus.broker import free_port
from rtattitude.bus.commander import Commander, command_of
from rtattitude.bus.inbox import Inbox
from rtattitude.bus.link import Link, connected
from rtattitude.bus.packets import Message
from rtattitude.service.actor import Actor
from rtattitude.service.host import host_for
from rtattitude.service.offline import build_actors
from tests.support.flights import STAR_LISTS, config, fly, scenario
from tests.support.live import mosquitto

pytestmark = [pytest.mark.asyncio, pytest.mark.usefixtures("needs_mosquitto")]


class Echo(Actor):
    name, topics = "echo", ("ping",)

    def __init__(self, is_slow=False):
        super().__init__()
        self.is_slow, self.may_work, self.threads = is_slow, threading.Event(), set()

    def react(self, kind, sensor, payload):
        self.threads.add(threading.current_thread().name)
        assert not self.is_slow or self.may_work.wait(30)
        if payload == b"bad":
            raise InputError("it is bad")
        yield Message("pong", payload)


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():  # noqa: ASYNC110 - it is set on other threads
            await asyncio.sleep(0.005)


@pytest.fixture
def bus():
    return Bus.of(config(), f"mqtt://127.0.0.1:{free_port()}")


@pytest.fixture
def broker(bus, tmp_path):
    with mosquitto(tmp_path, bus.address.port):
        yield


@asynccontextmanager
async def hosted(bus, actors, topics, deliver):
    """Gives a link to publish on, once all are connected."""
    out = Link(bus)
    with ExitStack() as stack:
        hosts = [stack.enter_context(host_for(actor, bus)) for actor in actors]
        async with connected(Link(bus, topics, deliver), out):
            await until(lambda: all(host.is_connected for host in hosts))
            yield out


async def test_an_inbox_wakes_its_reader_and_gives_up_the_oldest():
    dropped, messages = [], [Message("a", bytes(size)) for size in (1, 2, 3, 4, 99)]
    inbox = Inbox(3, 50, dropped.append)
    reader = asyncio.create_task(inbox.get())
    await asyncio.sleep(0)
    assert not reader.done()
    for each in messages[:4]:
        inbox.put(each)
    assert await reader == messages[1]
    inbox.put(messages[4])
    assert await inbox.get() == messages[4] and dropped == [messages[0], *messages[2:4]]


async def test_a_quick_actor_answers_in_order_and_outlives_a_malformed_packet(bus, broker):
    actor, heard, sent = Echo(), [], [b"%d" % k for k in range(200)]
    async with hosted(bus, [actor], ["pong"], heard.append) as out:
        for payload in (b"bad", *sent):
            out.publish(Message("ping", payload))
        await until(lambda: len(heard) == len(sent))
    assert [each.payload for each in heard] == sent and actor.threads == {"echo"}
    assert actor.health().malformed["ping"].cause == "it is bad"


async def test_a_stalled_actor_drops_its_oldest_and_still_reports(bus, broker):
    actor, heard = Echo(is_slow=True), []

    def dropped():
        reports = [msgpack.unpackb(m.payload) for m in heard if m.topic == "report/echo"]
        return reports and reports[-1].get("counts", {}).get("ping", {}).get("dropped")

    async with hosted(bus, [actor], ["pong", "report/+"], heard.append) as out:
        out.publish(Message("ping", b"first"))
        await until(lambda: actor.threads)
        for k in range(300):
            out.publish(Message("ping", b"%d" % k))
        await until(lambda: dropped() == 300 - 256)
        actor.may_work.set()
        await until(lambda: Message("pong", b"299") in heard)
    answers = [each.payload for each in heard if each.topic == "pong"]
    assert answers == [b"first", *(b"%d" % k for k in range(44, 300))]


async def test_a_link_comes_back_with_its_broker_and_ends_when_cancelled(bus, tmp_path):
    heard = []
    link = Link(bus, ["ping"], heard.append)
    task = asyncio.create_task(link.run())
    for count in (1, 2):
        await until(lambda: link.trouble)
        assert not link.publish(Message("ping", b"lost"))
        with mosquitto(tmp_path, bus.address.port):
            await until(link.connected.is_set)
            assert link.publish(Message("ping", b"")) and link.connections == count
            await until(lambda count=count: len(heard) == count)
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await asyncio.wait_for(task, 10)


async def test_a_command_is_sent_again_until_the_estimator_is_there(bus, broker):
    commander = Commander(out := Link(bus))
    command, topic = command_of("disable", {"sensor": "main"}, config())
    async with connected(Link(bus, ["ack"], commander.hear), out):
        assert await commander.send(command, topic, 0.1) is None
        waiting = asyncio.create_task(commander.send(command, topic, 30))
        with host_for(build_actors(config(), ["estimator"])[0], bus):
            assert "cameras.main is disabled" in (await waiting).text


async def test_hosted_actors_end_where_they_do_with_no_bus(bus, broker):
    flight, heard = scenario("float", STAR_LISTS, duration_s=2.0), []
    wanted = fly(flight).attitudes[-1]
    *first, (_, last) = (each for each in Simulation(flight).messages() if each[0] < 2.015)
    fixes = sum(each.topic == "stars/main" for _, each in first)
    actors = build_actors(config(), ["estimator", "identifier"])
    async with hosted(bus, actors, ["attitude"], heard.append) as out:
        for _, each in first:
            out.publish(each)
            await asyncio.sleep(0.002)
        await until(lambda: actors[0].health().counts.get("stars/main", {}).get("fused") == fixes)
        out.publish(last)
        await until(lambda: heard and msgpack.unpackb(heard[-1].payload)["t_ns"] == wanted["t_ns"])
    ours = msgpack.unpackb(heard[-1].payload)
    assert ours["mode"] == "tracking" and ours["q"] == pytest.approx(wanted["q"], abs=2e-6)
