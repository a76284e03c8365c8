"""A flight as it comes down a thin link."""

import io
from collections import defaultdict

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from rtattitude.sim.simulation import Simulation
from scipy.spatial.transform import Rotation

from rtattitude import InputError
from rtattitude.bus.downlink.receiver import Receiver
from rtattitude.bus.downlink.sender import Sender
from rtattitude.bus.packets import Message
from rtattitude.ground.monitor import scene
from rtattitude.ground.monitor.latest import LatestValues
from rtattitude.service.offline import build_actors, run_offline
from tests.support.data import ROOT
from tests.support.flights import ARCSEC, config, edited, message, scenario

TOPIC = "rtattitude/gondola/downlink"
SILENT = "it has been silent for 3 s"
SURPRISED = {"value": 9.0, "yellow": 2.5, "red": 6.0, "level": "red"}
COUNTS = {"stars": 94, "matched": 90, "fov_deg": 11.4}
STORED = ROOT / "tests/formats/downlink-1.msgpack"


@pytest.fixture(scope="module")
def aloft():
    """The last that the service said on each topic, in a short flight."""
    sent = [each for _, each in Simulation(scenario(duration_s=2.0)).messages()]
    latest = dict([*sent, *run_offline(build_actors(config()), sent)])
    return {topic: latest[topic] for topic in ("attitude", "preview/main", "named/main", "gps/nav")}


def come_down(aloft, bits_per_s, seconds, events=lambda second: ()):
    """The packets' payloads, and the time between them."""
    sender, payloads = Sender(config(downlink={"bits_per_s": bits_per_s})), []
    for now_s in np.arange(0, seconds, sender.period_s):
        for each in (
            *(message(topic, **msgpack.unpackb(payload)) for topic, payload in aloft.items()),
            message("status", ready=True, mode="tracking", level="red", cameras={"main": COUNTS}),
            message("health/gyros/imu", t_ns=1, level="red", reason=SILENT),
            message("health/cameras/main", t_ns=1, level="green"),
            message("quality", t_ns=1, indicators={"innovation": SURPRISED}),
            *events(round(now_s)),
        ):
            sender.take(each, now_s)
        payloads.append(sender.packet(now_s).payload)
    return payloads, sender.period_s


def heard(payloads, settings=None):
    receiver, packets = Receiver(settings or config()), defaultdict(list)
    for payload in payloads:
        for topic, each in receiver.expand(payload):
            packets[topic].append(msgpack.unpackb(each))
    return packets


def event(text, level="yellow"):
    return message("event", seq=1, source="a", kind="mode", level=level, text=text)


def bits_on_the_wire(payload):
    """Of an MQTT 3.1.1 PUBLISH at QoS 0."""
    rest = 2 + len(TOPIC) + len(payload)
    return 8 * (1 + (1 if rest < 128 else 2 if rest < 16_384 else 3) + rest)


def test_attitude_mode_health_and_events_come_each_second_within_a_kilobit(aloft):
    texts = [f"coasting: no fix for {k}.25 s, as the stars were lost ☁" for k in range(15)]
    payloads, period_s = come_down(
        aloft, 1_000, 60, lambda k: [event(texts[k // 4])] * (k % 4 == 0)
    )
    assert period_s == 1 and max(map(bits_on_the_wire, payloads)) <= 1_000
    packets, sent = heard(payloads), msgpack.unpackb(aloft["attitude"])
    assert [each["text"] for each in packets["event"]] == texts
    assert [each["level"] for each in packets["health/gyros/imu"]] == ["red"] * 60
    assert packets["health/gyros/imu"][-1]["reason"] == SILENT
    assert packets["status"][-1]["alarms"][-1] == "innovation is 9, and its red limit 6"
    assert [each["mode"] for each in packets["attitude"]] == ["tracking"] * 60
    got = packets["attitude"][-1]
    turn = Rotation.from_quat(got["q"]).inv() * Rotation.from_quat(sent["q"])
    assert turn.magnitude() < 0.001 * ARCSEC and abs(got["t_ns"] - sent["t_ns"]) < 1e6
    for name in ("ra_deg", "dec_deg", "roll_deg", "az_deg", "el_deg"):
        assert got[name] == pytest.approx(sent[name], abs=0.04 / 3600)
    assert got["cov_rad2"][::4] == pytest.approx(sent["cov_rad2"][::4], rel=0.005, abs=0)


@pytest.mark.parametrize(("bits_per_s", "least_px"), [(1_000, 64), (8_000, 480)])
def test_thumbnails_fill_the_room_that_is_left_and_show_the_stars(bits_per_s, least_px, aloft):
    payloads, _ = come_down(aloft, bits_per_s, 60)
    assert max(map(bits_on_the_wire, payloads)) <= bits_per_s
    picture = np.array(
        Image.open(io.BytesIO(heard(payloads)["preview/main"][0]["image"])).convert("L")
    )
    stars, scale = msgpack.unpackb(aloft["named/main"]), picture.shape[1] / 1024
    columns, rows = ((np.array(stars[key][:3]) + 0.5) * scale for key in ("x_px", "y_px"))
    assert picture.shape[1] >= least_px
    assert (picture[rows.astype(int), columns.astype(int)] > 3 * picture.mean()).all()


def test_a_thinner_link_gets_rarer_packets_and_an_alarm_overtakes_a_flood(aloft):
    flood = [*(event(f"chatter {k}") for k in range(100)), event("the one that matters", "red")]
    payloads, period_s = come_down(aloft, 100, 100, lambda second: flood * (second == 0))
    assert period_s > 1 and max(map(bits_on_the_wire, payloads)) / period_s <= 100
    assert heard(payloads)["event"][0]["text"] == "the one that matters"


def test_lost_packets_cost_only_what_they_held(aloft):
    texts = [f"event {k}: {np.random.default_rng(k).bytes(30).hex()}" for k in range(40)]
    payloads, _ = come_down(aloft, 1_000, 160, lambda k: [event(texts[k // 4])] * (k % 4 == 0))
    kept = [each for k, each in enumerate(payloads) if k % 7]
    packets = heard(kept)
    assert len(packets["attitude"]) == len(kept)
    assert len(packets["event"]) > 15 and {each["text"] for each in packets["event"]} < {*texts}


def test_an_attitude_goes_down_only_once_and_a_silent_service_is_not_ready(aloft):
    sender = Sender(config(downlink={}))
    sender.take(message("attitude", **msgpack.unpackb(aloft["attitude"])), 0.0)
    sender.take(message("status", ready=True, mode="tracking"), 0.0)
    packets = heard([sender.packet(now_s).payload for now_s in (0.0, 1.0, 10.0)])
    assert len(packets["attitude"]) == 1
    assert [each["ready"] for each in packets["status"]] == [True, True, False]


def test_absurd_numbers_and_pictures_do_not_stop_the_summary(aloft):
    Image.new("L", (20_000, 2)).save(wide := io.BytesIO(), "jpeg")
    changes = {
        "attitude": {"az_deg": 1e308, "bias_rad_s": [1e39] * 3},
        "preview/main": {"image": wide.getvalue()},
    }
    odd = {
        topic: edited(Message(topic, aloft[topic]), **changes[topic]).payload for topic in changes
    }
    assert len(heard(come_down(odd, 8_000, 3)[0])["attitude"]) == 3


def test_a_thumbnail_is_as_old_as_its_frame_and_is_not_live_once_the_camera_is_red(aloft):
    latest, sent = LatestValues(config()), Message("attitude", aloft["attitude"])
    start_ns = msgpack.unpackb(sent.payload)["t_ns"]

    def later(second):
        yield edited(sent, t_ns=start_ns + second * 10**9)
        if second == 60:
            yield message("health/cameras/main", t_ns=1, level="red")

    *before, last = come_down(aloft, 1_000, 61, later)[0]
    for payload in before:
        latest.take(Message("downlink", payload))
    (camera,) = scene.details(latest, None)["cameras"]
    assert camera["live"] and camera["age_s"] > 55
    latest.take(Message("downlink", last))
    assert not scene.details(latest, None)["cameras"][0]["live"]


def test_the_downlink_stands_in_for_just_those_topics_that_are_not_bridged(aloft):
    latest = LatestValues(config())
    latest.take(message("status", ready=True, mode="tracking", alarms=["direct"]))
    latest.take(Message("downlink", come_down(aloft, 1_000, 1)[0][0]))
    news = scene.headline(latest, None)
    assert news["live"] and news["via_downlink"] and news["alarms"] == ["direct"]


def test_health_is_not_pinned_on_the_wrong_sensor_when_the_configs_differ(aloft):
    packets = heard(come_down(aloft, 1_000, 5)[0], config(gps=None))
    assert len(packets["attitude"]) == 5 and not any("health" in topic for topic in packets)
    assert "other sensors" in packets["status"][-1]["alarms"][0]


@given(st.integers(0, 4), st.integers(0, 90), st.binary(min_size=1, max_size=4))
def test_damage_gives_a_clear_error_or_packets(which, place, noise):
    data = msgpack.unpackb(msgpack.unpackb(STORED.read_bytes())[which])["d"]
    damaged = message("downlink", d=data[:place] + noise + data[place + len(noise) :])
    try:
        assert "status" in dict(Receiver(config()).expand(damaged.payload))
    except InputError as error:
        assert "downlink" in str(error) or "damaged" in str(error)


def test_a_downlink_of_version_1_is_read():
    packets = heard(msgpack.unpackb(STORED.read_bytes()))
    assert packets["attitude"][0]["el_deg"] == pytest.approx(45, abs=0.1)
    assert packets["event"][0]["text"] == "tracking: a fix has been fused."
    assert packets["health/gyros/imu"][-1]["reason"] == SILENT and packets["preview/main"]


def coarse_downlink():
    """The last attitude of a short flight with no stars, and the packets that took it down."""
    settings = config("ascent", downlink={"bits_per_s": 800})
    sent = [each for _, each in Simulation(scenario("ascent", duration_s=4.0)).messages()]
    attitude = dict(run_offline(build_actors(settings), sent))["attitude"]
    sender, payloads = Sender(settings), []
    for now_s in np.arange(0, 10, sender.period_s):
        for each in (
            Message("attitude", attitude),
            message("status", ready=True, mode="coarse"),
            event("x" * 99),
        ):
            sender.take(each, now_s)
        payloads.append(sender.packet(now_s).payload)
    return msgpack.unpackb(attitude), payloads, sender.period_s


def test_format_2_has_the_fifth_mode_within_its_budget_and_no_key_that_format_1_reads():
    sent, payloads, period_s = coarse_downlink()
    packets = heard(payloads, config("ascent"))
    assert packets["status"][-1]["mode"] == "coarse" and packets["event"]
    last = packets["attitude"][-1]
    assert (last["mode"], last["aiding"]) == ("coarse", sent["aiding"]) and len(sent["aiding"]) == 4
    assert last["sun_angle_deg"] == pytest.approx(sent["sun_angle_deg"], abs=0.006)
    assert max(map(bits_on_the_wire, payloads)) <= 800 * period_s
    assert msgpack.unpackb(payloads[0]).keys() == {"v", "d2"}


def test_a_downlink_of_version_2_is_read():
    stored = msgpack.unpackb(STORED.with_name("downlink-2.msgpack").read_bytes())
    last = heard(stored, config("ascent"))["attitude"][-1]
    assert last["mode"] == "coarse" and "magnetometers/mag" in last["aiding"]
    assert last["el_deg"] == pytest.approx(45, abs=2)
