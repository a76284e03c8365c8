"""The actors' asynchronous paths, on the test's own event loop and a real broker."""

import asyncio
import signal
import threading
from contextlib import ExitStack, asynccontextmanager

import msgpack
import pytest
from rtattitude.sim.simulation import Simulation

from rtattitude import InputError
from rtattitude.bus import broker as embedded
from rtattitude.bus.access import Bus
from rtattitude.bus.commander import Commander, command_of
from rtattitude.bus.inbox import Inbox
from rtattitude.bus.link import connected
from rtattitude.bus.packets import Message
from rtattitude.bus.publisher import Publisher
from rtattitude.bus.subscriber import Subscriber
from rtattitude.service.actor import Actor
from rtattitude.service.host import host_for
from rtattitude.service.offline import build_actors
from tests.support.flights import STAR_LISTS, config, fly, scenario
from tests.support.live import mosquitto
from tests.support.ports import free_port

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
    out = Publisher(bus)
    with ExitStack() as stack:
        hosts = [stack.enter_context(host_for(actor, bus)) for actor in actors]
        async with connected(Subscriber(bus, topics, deliver), out):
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


async def test_links_come_back_with_their_broker_and_end_when_cancelled(bus, tmp_path):
    heard = []
    links = out, _ = Publisher(bus), Subscriber(bus, ["ping"], heard.append)
    tasks = [asyncio.create_task(link.run()) for link in links]
    for count in (1, 2):
        await until(lambda: all(link.trouble for link in links))
        assert not out.publish(Message("ping", b"lost"))
        with mosquitto(tmp_path, bus.address.port):
            await until(lambda: all(link.connected.is_set() for link in links))
            assert out.publish(Message("ping", b"")) and out.connections == count
            await until(lambda count=count: len(heard) == count)
    for task in tasks:
        task.cancel()
        with pytest.raises(asyncio.CancelledError):
            await asyncio.wait_for(task, 10)


async def test_a_publisher_that_ends_sends_all_it_has_and_not_its_will(bus, broker):
    heard, out = [], Publisher(bus, will=Message("ping", b"will"))
    async with connected(Subscriber(bus, ["ping"], heard.append)):
        async with connected(out):
            assert all(out.publish(Message("ping", bytes(3_000_000))) for _ in range(5))
        async with connected(last := Publisher(bus)):
            await until(lambda: len(heard) >= 5)
            last.publish(Message("ping", b""))
            await until(lambda: not heard[-1].payload)
    assert [len(each.payload) for each in heard] == [3_000_000] * 5 + [0]


async def test_an_embedded_broker_that_hangs_is_replaced(bus, monkeypatch, tmp_path):
    for name, value in (("_START_TIMEOUT_S", 3.0), ("_ASK_EVERY_S", 0.1), ("_ANSWER_S", 0.3)):
        monkeypatch.setattr(embedded, name, value)
    # The first that is started takes connections, and never answers them.
    (program := tmp_path / "once.py").write_text(
        "import pathlib, runpy, socket, time\n"
        "if not (mark := pathlib.Path(__file__ + '.ran')).exists():\n"
        f"    mark.touch(); deaf = socket.create_server(('127.0.0.1', {bus.address.port}))\n"
        "    time.sleep(60)\n"
        f"runpy.run_path({str(embedded._PROGRAM)!r}, run_name='__main__')\n"
    )
    monkeypatch.setattr(embedded, "_PROGRAM", program)
    with embedded.EmbeddedBroker(bus) as running:
        async with connected(link := Publisher(bus)):
            running._process.send_signal(signal.SIGSTOP)
            await until(lambda: link.connections == 2)


async def test_a_command_is_sent_again_until_the_estimator_is_there(bus, broker):
    commander = Commander(out := Publisher(bus))
    command, topic = command_of("disable", {"sensor": "main"}, config().cameras)
    async with connected(Subscriber(bus, ["ack"], commander.hear), out):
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
