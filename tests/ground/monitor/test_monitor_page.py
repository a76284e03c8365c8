"""The page in a real browser, against the real demo and service."""

import contextlib
import os
import re
import subprocess

import pytest
from playwright.sync_api import expect

from tests.conftest import lacking
from tests.support.browser import CHROMIUM, browser_page, colours_in
from tests.support.live import (
    FLOAT,
    PATIENCE_S,
    Client,
    command,
    is_listening,
    mosquitto,
    service,
    wait_for,
)
from tests.support.ports import free_port

MARKUP = '<img src=x onerror="window.hacked=1"><b>bold</b> &amp; "</script>'
TOKEN = "a token of some length"


@pytest.fixture
def page():
    if CHROMIUM is None:
        lacking("Chromium is not installed")
    with browser_page() as page:
        yield page


def visit(page, port):
    wait_for(lambda: is_listening(port), "the monitor", PATIENCE_S)
    page.goto(f"http://127.0.0.1:{port}/")


def test_the_demo_shows_live_values_then_a_lost_camera_and_a_lost_broker(page, tmp_path):
    port, log, mode = free_port(), tmp_path / "log", page.locator("#mode")
    faults = [
        *("--fault", "dead,sensor=cameras.main,start_s=7,duration_s=8"),
        *("--fault", "broker_down,start_s=20,duration_s=4"),
    ]
    flight = ("demo", "--no-browser", "--duration", 200, "--port", port, *faults)
    with command(log, *flight, stdout=subprocess.DEVNULL):
        visit(page, port)
        expect(mode).to_contain_text("TRACKING")
        bus_port = int(re.search(r"bus is at \S+:(\d+)", log.read_text())[1])
        with Client(bus_port) as client:
            expect(page.locator("#dec")).not_to_have_text(page.inner_text("#dec"))
            sent = client.latest_when("attitude", bool, "an attitude")
            for name in ("ra", "dec", "roll", "az", "el"):
                shown = float(page.inner_text(f"#{name}").removesuffix("°"))
                assert shown == pytest.approx(sent[f"{name}_deg"], abs=1.5)
            event = {"seq": 1, "source": MARKUP, "kind": "note", "level": "red", "text": MARKUP}
            client.send("event", event)
            client.send("health/<i>x</i>", {"t_ns": 1, "level": "red", "reason": MARKUP})
            for rubbish in (b"", b"\xc1", {"q": "x"}):
                client.send("quality", rubbish)
        expect(page.locator("#events")).to_contain_text(MARKUP)
        expect(page.locator("#health")).to_contain_text("<i>x")
        assert page.locator("main img, #events b, main i").count() == 0
        assert page.evaluate("window.hacked") is None
        expect(page.locator(".camera .matched b")).to_have_text(re.compile(r"^\d\d"))
        expect(page.locator(".camera .figures")).to_contain_text(re.compile(r"width \d\.\d px"))
        expect(page.locator(".chart:visible")).to_have_count(10)  # three of them against the truth
        expect(page.locator(".chart").last).to_contain_text("cameras.main innovation")
        in_sigmas = (
            "import('./static/charts.js').then(({ history }) => Object.values(history).at(-1))"
        )
        wait_for(
            lambda: any(0 < abs(each or 0) < 6 for each in page.evaluate(in_sigmas)), "innovations"
        )
        assert (
            min(colours_in(page, f"{each} canvas") for each in (".camera", "#sky", ".chart")) > 20
        )

        expect(mode).to_contain_text("COASTING")
        expect(page.locator(".camera h2")).to_contain_text("OLD")
        expect(page.locator("#health tr.red", has_text="cameras.main")).to_contain_text("alarm")
        expect(mode).to_contain_text("TRACKING")

        expect(mode).to_contain_text("NO BROKER")
        expect(page.locator("#ra")).to_have_css("text-decoration-line", "line-through")
        expect(mode).to_contain_text("TRACKING")
        expect(page.locator("#ra")).to_have_css("text-decoration-line", "none")

        page.reload()
        expect(page.locator("#events")).to_contain_text("coasting")
        kept = "import('./static/charts.js').then(({ history }) => history.time.length)"
        assert page.evaluate(kept) > 4 * 20

        chart, picture = page.locator(".chart").first, "canvas => canvas.toDataURL()"
        page.click("#pause")
        page.wait_for_timeout(300)
        paused = chart.locator("canvas").evaluate(picture)
        page.wait_for_timeout(800)
        assert page.is_visible("#paused") and chart.locator("canvas").evaluate(picture) == paused
        over = chart.locator(".u-over")
        over.drag_to(over, source_position={"x": 60, "y": 20}, target_position={"x": 120, "y": 20})
        wait_for(lambda: chart.locator("canvas").evaluate(picture) != paused, "the zoom")

        page.set_viewport_size({"width": 360, "height": 740})
        wait_for(lambda: page.evaluate("document.documentElement.scrollWidth") <= 360, "a fit")
    expect(mode).to_contain_text("NO LINK")
    expect(page.locator("#ra")).to_have_css("text-decoration-line", "line-through")


@pytest.mark.monte_carlo
def test_it_runs_from_the_downlink_commands_with_a_token_and_shows_a_replay(
    page, tmp_path, needs_mosquitto
):
    port, bus_port, config = free_port(), free_port(), tmp_path / "config.toml"
    monitor = ("monitor", config, "--port", port)
    log, mode = tmp_path / "flight.mcap", page.locator("#mode")
    recording, with_token = ("--record", log, "--frames", "none"), {"RTATTITUDE_TOKEN": TOKEN}
    with mosquitto(tmp_path, bus_port), contextlib.ExitStack() as flying:
        flying.enter_context(service(tmp_path, bus_port, FLOAT + "[downlink]\n", False, recording))
        with command(tmp_path / "thin", *monitor, "--downlink"):
            visit(page, port)
            flying.enter_context(Client(bus_port, ["status"])).wait_until_ready()
            with command(tmp_path / "sim", "sim", "float", "--config", config):
                expect(mode).to_contain_text("TRACKING")
                expect(page.locator("#vehicle")).to_contain_text("by downlink")
                expect(page.locator("#dec")).to_contain_text(re.compile(r"\d\.\d{5}°"))
                expect(page.locator("#events")).to_contain_text("a fix has been fused")
                expect(page.locator("#health tr", has_text="gyros.imu")).to_contain_text("ok")
            expect(page.locator("#ra")).to_have_css("text-decoration-line", "line-through")
            assert page.is_hidden("#commands") and page.is_hidden("#unlock")
        expect(mode).to_contain_text("NO LINK")

        with command(tmp_path / "whole", *monitor, "--commands", env=os.environ | with_token):
            page.fill("#unlock input", TOKEN)  # once it has reconnected by itself
            page.click("#unlock button")
            page.on("dialog", lambda dialog: dialog.accept())
            page.select_option("#sensor", "gps.nav")
            page.click("[data-do=disable]")
            expect(page.locator("#answer")).to_contain_text("done")
            expect(page.locator("#health tr", has_text="gps.nav")).to_contain_text("disabled")
            flying.close()
            expect(mode).to_contain_text("SERVICE DOWN")
            with command(tmp_path / "replay", "replay", log, "--all"):
                expect(mode).to_contain_text("TRACKING", timeout=PATIENCE_S * 1000)
                expect(page.locator(".camera .matched b")).to_have_text(re.compile(r"^\d\d"))
    assert TOKEN not in (tmp_path / "whole").read_text()


def test_an_ascent_shows_its_mode_and_how_far_each_sensor_is_from_the_estimate(page, tmp_path):
    port, lie = free_port(), "lie,sensor=mag,start_s=6,by_deg=20"
    flight = ("demo", "--scenario", "ascent", "--no-browser", "--port", port, "--fault", lie)
    with command(tmp_path / "log", *flight, stdout=subprocess.DEVNULL):
        visit(page, port)
        expect(page.locator("#mode")).to_contain_text("COARSE")
        expect(page.locator("#sun-angle")).to_contain_text("° away")
        expect(page.locator("#health tr", has_text="sun_sensors.sun")).to_contain_text(
            re.compile("[′″]")
        )
        liar = page.locator("#health tr", has_text="magnetometers.mag")
        expect(liar).to_contain_text(re.compile(r"contradict.*(19|2\d)°"))
        expect(page.locator("#events")).to_contain_text("magnetometers.mag contradicts the filter")
        expect(page.locator(".chart").last).to_contain_text("magnetometers.mag innovation")
