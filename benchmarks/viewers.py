"""Twenty viewers of the monitor: the attitude's latency with and without them, and its memory.

They come and go every two seconds in one flight, so both halves meet the same machine. A viewer
does all that the page asks of the server, with no drawing, which is another computer's work.
"""

import asyncio
import contextlib
import json
import multiprocessing
import tempfile
import time
from pathlib import Path

import aiohttp
import numpy as np
import psutil
from rtattitude.sim.simulation import Simulation

from benchmarks.live_loop import helper, measure
from benchmarks.report import Report
from rtattitude.bus.broker import free_port
from tests.support.flights import scenario
from tests.support.live import Client, command, is_listening, service, wait_for

VIEWERS, TURN_S, FLIGHT_S, SOAK_S = 20, 2.0, 48.0, 120.0


async def view(session, updates, until_s):
    async with session.ws_connect("/socket") as socket:
        await socket.receive()
        shown = None
        while time.monotonic() < until_s:
            news = json.loads((await socket.receive()).data)
            for camera in (news.get("details") or {}).get("cameras", ()):
                if camera["preview"] and camera["preview"]["t_ns"] != shown:
                    shown = camera["preview"]["t_ns"]
                    await (await session.get("/preview/0")).read()
            updates.value += 1
            await socket.send_str("shown")


def watch(port, updates, turn_s):
    """In every other turn of the monotonic clock."""

    async def come_and_go():
        async with aiohttp.ClientSession(f"http://127.0.0.1:{port}") as session:
            while True:
                await asyncio.sleep(-time.monotonic() % (2 * turn_s))
                until_s = time.monotonic() + turn_s - 0.25
                await asyncio.gather(*(view(session, updates, until_s) for _ in range(VIEWERS)))

    asyncio.run(come_and_go())


def main():
    report, bus_port, port = Report(f"{VIEWERS} viewers"), free_port(), free_port()
    timed = list(Simulation(scenario("float", duration_s=FLIGHT_S)).messages())
    updates = multiprocessing.RawValue("q")
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        stack.enter_context(service(folder, bus_port))
        stack.enter_context(Client(bus_port, ["status"])).wait_until_ready()
        serve = command(folder / "monitor", "monitor", folder / "config.toml", "--port", port)
        monitor = psutil.Process(stack.enter_context(serve).pid)
        wait_for(lambda: is_listening(port), "the monitor")
        stack.enter_context(helper(watch, port, updates, TURN_S))

        cpu_s = sum(monitor.cpu_times()[:2])
        trips, _, _, asked_s = measure(bus_port, timed, 0.02)
        cores = (sum(monitor.cpu_times()[:2]) - cpu_s) / FLIGHT_S
        is_watched = asked_s % (2 * TURN_S) < TURN_S
        seen, unseen = (np.percentile(trips[each], [50, 99]) for each in (is_watched, ~is_watched))

        sizes_mb = []
        again = ("sim", "float", "--config", folder / "config.toml", "--duration", SOAK_S)
        with command(folder / "sim", *again):
            for _ in range(round(SOAK_S)):
                time.sleep(1.0)
                sizes_mb.append(monitor.memory_info().rss / 1e6)

    for name, pair in (("with", seen), ("without", unseen)):
        report.note(
            f"latency {name}: median, 99th percentile", "{:.2f} ms, {:.2f} ms".format(*pair)
        )
    report.check("median, with over without", seen[0] / unseen[0], at_most=1.1)
    report.check("99th percentile, with less without", seen[1] - unseen[1], at_most=5, unit=" ms")
    due = VIEWERS * 4 * (FLIGHT_S + SOAK_S) / 2
    report.check("share of the updates that reached a viewer", updates.value / due, at_least=0.8)
    report.note("the monitor's CPU and memory", f"{cores:.2f} cores, {sizes_mb[-1]:.0f} MB")
    growth_mb = np.median(sizes_mb[-20:]) - np.median(sizes_mb[:20])
    report.check(f"its growth in the last {SOAK_S:g} s", growth_mb, at_most=2, unit=" MB")
    report.finish()


if __name__ == "__main__":
    main()
