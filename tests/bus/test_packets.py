import math

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rtattitude.sim.simulation import Simulation

from rtattitude import InputError
from rtattitude.bus.inbox import Inbox
from rtattitude.bus.packets import GyroPacket, Message, StarsPacket, decode
from rtattitude.bus.quick_readers import HEAD, GyroReader, read_star_list
from rtattitude.service.offline import build_actors, run_offline
from tests.support.flights import STAR_LISTS, config, edited, feed, message, scenario

FLIGHT = scenario("float", STAR_LISTS, duration_s=2.0)
CONFIG = config(trackers={"st": {}})
T_NS = FLIGHT.start_ns + 1_005_000_000
SOUND = {
    "gyro/imu": {"t_ns": [T_NS], "rate_rad_s": [[1.0, 0.0, 0.0]]},
    "stars/main": {"t_ns": T_NS, "exposure_s": 0.03, "x_px": [1.0], "y_px": [2.0], "flux": [3]},
    "tracker/st": {"t_ns": T_NS, "q": [0, 0, 0, 1], "sigma_rad": [1e-5] * 3},
    "gps/nav": {"t_ns": T_NS, "lat_deg": 1, "lon_deg": 2, "height_m": 3},
    "frame/main": {"t_ns": T_NS, "exposure_s": 0.03, "width_px": 20, "height_px": 10, "dtype": "u8"}
    | {"pixels": bytes(200), "x0_px": 0, "y0_px": 0},
}


def spoiled(topic, **changes):
    return message(topic, **SOUND[topic] | changes)


@pytest.fixture(scope="module")
def stream():
    return [each for _, each in Simulation(FLIGHT).messages()]


@pytest.fixture(scope="module")
def clean(stream):
    return feed(CONFIG, stream).attitudes


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (Message("gyro/imu", b""), "msgpack"),
        (Message("gyro/imu", spoiled("gyro/imu").payload[:-3]), "msgpack"),
        (Message("gyro/imu", b"\x91" * 5000), "nested too deeply"),
        (Message("gyro/imu", bytes(5_000_000)), "may have 4194304"),
        (spoiled("gps/nav", note=bytes(70_000)), "may have 65536"),
        (spoiled("gyro/imu", note=[[[]] * 20_000] * 99), "over 25000 lists"),
        (spoiled("gyro/imu", note=[0] * 20_001), "max_array_len"),
        (Message("gyro/imu", b"\x81\xa1v" + b"\x91" * 1000 + b"\x01"), "its v is [[["),
        (Message("gyro/imu", msgpack.packb([1, 2])), "not a map"),
        (spoiled("gyro/imu", v=2), "version 1"),
        (spoiled("gyro/imu", rate_rad_s=[[math.nan, 0.0, 0.0]]), "rate_rad_s[0][0]"),
        (spoiled("gyro/imu", rate_rad_s=[[1e30, 0.0, 0.0]]), "rate_rad_s[0][0]"),
        (spoiled("gyro/imu", rate_rad_s=[["1", 0.0, 0.0]]), "valid number"),
        (spoiled("gyro/imu", rate_rad_s=[[1.0, 0.0]]), "3 axes"),
        (spoiled("gyro/imu", rate_rad_s=[]), "1 times but 0 samples"),
        (spoiled("gyro/imu", rate_rad_s=None), "neither"),
        (spoiled("gyro/imu", rate_rad_s=None, counts=[[1, 2, 3]]), "rad_per_count"),
        (spoiled("gyro/imu", t_ns=[T_NS, T_NS - 1], rate_rad_s=[[1.0, 0, 0]] * 2), "must not fall"),
        (spoiled("gyro/imu", t_ns=[float(T_NS)]), "valid integer"),
        (spoiled("gyro/imu", t_ns=[2**64 - 1]), "t_ns[0]"),
        (message("gyro/other", **SOUND["gyro/imu"]), "no gyros.other"),
        (spoiled("stars/main", y_px=[]), "y_px has 0 values"),
        (spoiled("stars/main", flux=[math.inf]), "flux[0]"),
        (spoiled("stars/main", x_px=[-300.0]), "1 of 1 stars lie outside"),
        (spoiled("tracker/st", q=[0, 0, 0, 0]), "length 1"),
        (spoiled("tracker/st", sigma_rad=[0, 1, 1]), "sigma_rad[0]"),
        (spoiled("gps/nav", lat_deg=91), "lat_deg"),
        (message("gps/nav", t_ns=T_NS), "lat_deg is missing"),
        (spoiled("frame/main", dtype="u16"), "needs 400"),
        (spoiled("frame/main", x0_px=1020), "camera is 1024 × 768"),
        (spoiled("frame/main", x0_px=None, y0_px=None), "camera is 1024 × 768"),
    ],
    ids=lambda value: value if isinstance(value, str) else value.topic,
)
def test_a_malformed_packet_is_counted_with_its_cause_and_changes_nothing(
    bad, cause, stream, clean, caplog
):
    middle = len(stream) // 2
    flown = feed(CONFIG, [*stream[:middle], bad, *stream[middle:]])
    (report,) = (each for actor in flown.actors for each in actor.health().malformed.values())
    assert report.count == 1 and cause in report.cause and cause in caplog.text
    assert flown.attitudes == clean


def test_unknown_keys_are_ignored(stream, clean):
    assert feed(CONFIG, [edited(each, colour={"a": [1]}) for each in stream]).attitudes == clean


def test_a_window_of_a_frame_gives_stars_in_the_whole_frames_pixels():
    image = np.full((40, 50), 10, np.uint8)
    image[19:22, 29:32] += np.outer([3, 9, 3], [3, 9, 3]).astype(np.uint8)
    window = spoiled(
        "frame/main", width_px=50, height_px=40, pixels=image.tobytes(), x0_px=700, y0_px=100
    )
    stars = msgpack.unpackb(next(run_offline(build_actors(CONFIG), [window])).payload)
    assert (stars["x_px"], stars["y_px"]) == (pytest.approx([730]), pytest.approx([120]))


SCALARS = (
    st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats() | st.text(max_size=3)
)
ANYTHING = st.recursive(SCALARS | st.binary(max_size=3), lambda inner: st.lists(inner, max_size=4))


@settings(max_examples=300)
@given(st.sampled_from(sorted(SOUND)), st.data())
def test_no_value_in_any_field_makes_an_actor_fail(stream, topic, data):
    key = data.draw(st.sampled_from([*SOUND[topic], "seq", "sigma_px", "velocity_ned_m_s"]))
    flown = feed(
        CONFIG, [*stream[:20], spoiled(topic, **{key: data.draw(ANYTHING)}), *stream[20:30]]
    )
    assert not any(
        "failed" in events for a in flown.actors for events in a.health().counts.values()
    )
    assert np.isfinite(flown.column("q")).all() and np.isfinite(flown.column("cov_rad2")).all()


@settings(max_examples=400)
@given(
    st.sampled_from([*SOUND, "command", "matches/main", "guide/main", "motion"]),
    st.lists(st.tuples(st.integers(0, 90), st.binary(max_size=3)), min_size=1, max_size=3),
)
def test_no_damage_to_a_packets_bytes_makes_an_actor_fail(stream, topic, damage):
    fields = SOUND.get(
        topic,
        {
            "id": 1,
            "do": "launch",
            "heading_deg": 1.0,
            "pitch_deg": 2.0,
            "lat_deg": 3.0,
            "lon_deg": 4.0,
        },
    )
    payload = bytearray(message(topic, **fields).payload)
    for place, replacement in damage:
        payload[place : place + 1] = replacement
    flown = feed(CONFIG, [*stream[:20], Message(topic, bytes(payload)), *stream[20:30]])
    assert flown.attitudes and not any(actor.health().restarts for actor in flown.actors)


def test_the_largest_gyro_packet_is_taken_and_a_flood_of_fixes_is_not(stream):
    t_ns = [T_NS + 10_000 * k for k in range(20_000)]
    large = message("gyro/imu", t_ns=t_ns, rate_rad_s=[[0.1, 0.2, 0.3]] * 20_000)
    flood = [spoiled("tracker/st", t_ns=T_NS + k) for k in range(1_200)]
    flown = feed(CONFIG, [*flood, large])
    assert flown.counts("tracker/st")["too_fast"] == 200 and flown.attitudes[-1]["t_ns"] == t_ns[-1]


def test_invented_topics_take_bounded_room_and_crowd_out_no_sensor(stream):
    flown = feed(CONFIG, [*(Message(f"gyro/{k}", b"") for k in range(500)), *stream])
    assert len(flown.actors[0].health().counts) < 70 and flown.counts("stars/main")["fused"] == 20


@settings(max_examples=1500)
@given(
    st.lists(st.tuples(*[st.floats(-9, 9) | st.integers(0, 300)] * 3), min_size=1, max_size=20),
    st.booleans(),
    st.lists(st.tuples(st.integers(0, 200), st.binary(max_size=2)), max_size=2),
)
def test_the_quick_gyro_reader_agrees_with_the_definition_or_declines(rates, single, damage):
    fields = {
        "v": 1,
        "seq": 300,
        "t_ns": [T_NS + k * 10_000 for k in range(len(rates))],
        "rate_rad_s": rates,
    }
    payload = bytearray(msgpack.packb(fields, use_single_float=single))
    for place, replacement in damage:
        payload[place : place + 1] = replacement
    quick = GyroReader(3).read(bytes(payload))
    try:
        packet = decode(GyroPacket, bytes(payload))
    except InputError:
        assert quick is None
    else:
        assert quick or damage
        if quick:
            assert (quick.seq, quick.t_ns.tolist()) == (packet.seq, packet.t_ns)
            assert quick.values.tolist() == packet.rate_rad_s


@settings(max_examples=1000)
@given(
    st.lists(st.tuples(*[st.floats(0, 999) | st.integers(0, 300)] * 4), min_size=1, max_size=20),
    st.booleans(),
    st.lists(st.tuples(st.integers(0, 200), st.binary(max_size=2)), max_size=2),
)
def test_so_does_the_quick_reader_of_star_lists(stars, is_ours, damage):
    keys = ("x_px", "y_px", "flux", "sigma_px")[: 3 + is_ours]
    columns = dict(zip(keys, zip(*stars, strict=True), strict=False))
    if is_ours:
        ours = {"searched_px2": 9e3, "guided": False, "stacked": 4, "frame_seq": 0, "copied": True}
        columns = ours | {"chi2": [-1] * len(stars)} | columns
    payload = bytearray(message("", seq=3, t_ns=T_NS, exposure_s=0.1, **columns).payload)
    for place, replacement in damage:
        payload[place : place + 1] = replacement
    quick = read_star_list(bytes(payload))
    assert quick or damage
    if quick:
        packet = decode(StarsPacket, bytes(payload))
        assert all(getattr(quick[0], key) == getattr(packet, key) for key in HEAD)
        sigma_px = packet.sigma_px or [0.2] * len(stars)
        assert quick[1].T.tolist() == [packet.x_px, packet.y_px, packet.flux, sigma_px]


@given(st.lists(st.lists(st.integers(-(2**63), 2**63), min_size=3, max_size=3), min_size=1))
def test_and_of_counts(counts):
    t_ns = [T_NS + k * 10_000 for k in range(len(counts))]
    quick = GyroReader(3).read(message("", t_ns=t_ns, counts=counts).payload)
    assert quick is None if max(map(max, counts)) == 2**63 else quick.values.tolist() == counts


def test_a_full_inbox_drops_its_oldest_but_keeps_even_an_oversize_newest():
    dropped = []
    inbox = Inbox(most_messages=3, most_bytes=10, on_drop=lambda old: dropped.append(old.topic))
    for name in "abcd":
        inbox.put(Message(name, b"x"))
    assert dropped == ["a"]
    inbox.put(Message("e", bytes(99)))
    assert dropped == ["a", "b", "c", "d"]
