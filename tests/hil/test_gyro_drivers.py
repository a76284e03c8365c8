"""Against makers' published packets, and real captures."""

import binascii
import socket
import time
from functools import reduce
from operator import xor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rtattitude.hil.gyros.stepper import Stepper
from rtattitude.hil.gyros.stream import crc32_mpeg2
from rtattitude.sim.wire import GyroWire

from rtattitude.sensors.gyro.sample_clock import SampleClock
from tests.support.devices import Running, cable, driver, in_pieces, write_all
from tests.support.live import wait_for
from tests.support.ports import free_port

# From the KVH 1775's manual, a 1750 driver's tests, and the VN-100's manual.
KVH = bytes.fromhex("FE81FF5537A96A6E38586C1FB75BF862BF803E78BB650D283B0A37AC773D00284BFA34D8")
KVH_BAD = bytes.fromhex("FE81FF553B041F78B9B96613BA234B38BB7C0410B8DEF4803F7F4B7B701F001DF12FB6EE")
VN_ANGLES = bytes.fromhex("FA01080093502E42833EF13F48B504BB9288")
VNYMR = (
    b"$VNYMR,+100.949,-007.330,+000.715,-00.0049,-00.2449,+00.5397,"
    b"-01.258,-00.100,-09.701,-00.000018,+00.001122,-00.000551*69\r\n"
)
STIM_93 = bytes.fromhex(
    "93FFFBDB00007CFFFCC4000005CE0001F6040E540000539DFFB2B7402D99004101FB6073E3DE0D0A"
)
STIM_AF = bytes.fromhex(
    "AF000124FFFAD600035B00FFE7A6FFDD36081C5200FF7E70FEBA0C3FFA1D0023A023C023A000"
    "2319230A231C00239523B6239500FFEF0200E101FAC64942C6"
)
SPLITS = st.lists(st.integers(1, 5_000), min_size=1, max_size=6)


@pytest.mark.parametrize(
    ("name", "keys", "packet", "values", "counter"),
    [
        ("kvh", {}, KVH, [2.019593e-5, 5.159911e-5, -1.311125e-5], 61),
        ("kvh", {"units": "deg"}, KVH, np.radians([2.019593e-5, 5.159911e-5, -1.311125e-5]), 61),
        ("stim300", {}, STIM_93, np.radians([-0.064758, 0.007568, -0.050537]), 65),
        ("stim300", {}, STIM_AF, np.radians([0.017822, -0.080688, 0.052429]), 225),
        ("stim300", {"output": "increments"}, STIM_93, np.radians([-1061, 124, -828]) / 2**21, 65),
        ("vectornav", {}, VNYMR, [-0.000018, 0.001122, -0.000551], None),
    ],
)
def test_published_packets_byte_by_byte(name, keys, packet, values, counter):
    (sample,) = in_pieces(driver("gyros", driver=name, **keys).decode, packet, [1])
    assert sample.values == pytest.approx(values, rel=1e-4)
    assert sample.counter == counter and sample.is_good


def test_temperatures():
    def read_c(name, packet, **keys):
        return driver("gyros", driver=name, **keys).decode(packet)[0].temperature_c

    assert read_c("kvh", KVH) == 40 and read_c("kvh", KVH, temperature_units="C_100") == 0.4
    assert read_c("kvh", KVH, temperature_units="F") == pytest.approx(4.444, abs=1e-3)
    body = b"\xfe\x81\xff\x57" + KVH[4:28] + bytes(4) + KVH[28:30]
    assert read_c("kvh", body + crc32_mpeg2(body).to_bytes(4)) is None
    assert read_c("stim300", STIM_AF) == pytest.approx((35.625 + 35.75 + 35.625) / 3)
    assert read_c("stim300", STIM_93) is None and read_c("vectornav", VNYMR) is None
    text = b"VNIMU,0,0,0,0,0,0,0.1,0.2,0.3,+21.6,+101.3"
    assert read_c("vectornav", b"$%s*%02X\r\n" % (text, reduce(xor, text))) == 21.6
    for header, fields in (
        (b"\x04\x18\x00", [1, 2, 3, 25.5]),
        (b"\x01\x20\x04", [1, 2, 3, 0, 0, 0, 25.5, 99]),
    ):
        body = header + np.array(fields, "<f4").tobytes()
        assert read_c("vectornav", b"\xfa" + body + binascii.crc_hqx(body, 0).to_bytes(2)) == 25.5


def test_status_bits_other_formats_and_outputs_with_no_rates():
    assert crc32_mpeg2(b"123456789") == 0x0376E6E7
    kvh = driver("gyros", driver="kvh")
    assert [each.is_good for each in kvh.decode(KVH_BAD + b"\xfe\x81\x00\xaa" + KVH)] == [
        False,
        True,
    ]
    body = b"\xfe\x81\xff\x56" + KVH[4:28] + bytes(4) + KVH[28:32]
    assert kvh.decode(body + crc32_mpeg2(body).to_bytes(4)) == kvh.decode(KVH)
    vectornav = driver("gyros", driver="vectornav")
    assert vectornav.decode(VN_ANGLES) == [] and "UncompGyro" in vectornav.problem


def sent_by(name, datagram, tmp_path, axes=None, **keys):
    """The packets that a run of these gives. `datagram` makes one from its number."""
    port, sensor = tmp_path / "gyro", {"axes": axes} if axes else {}
    keys |= {"driver": name, "port": str(port), "rate_hz": 1_000}
    with cable(port) as end, Running("gyros", keys, **sensor) as running:
        for first in range(0, 700, 10):
            write_all(end, b"".join(map(datagram, range(first, first + 10))))
            time.sleep(0.01)
        return running.packet_when(bool)


def kvh_with(status):
    def datagram(number):
        body = KVH[:28] + bytes([status, number % 128]) + KVH[30:32]
        return body + crc32_mpeg2(body).to_bytes(4)

    return datagram


def test_a_kvh_with_one_bad_axis_sends_the_other_two(tmp_path):
    packet = sent_by("kvh", kvh_with(0x76), tmp_path)
    assert packet["valid"][0] == [False, True, True] and all(packet["rate_rad_s"][0][1:])


def test_a_kvh_that_has_one_axis_sends_that_alone(tmp_path):
    packet = sent_by("kvh", kvh_with(0x04), tmp_path, axes=[[0, 0, 1]], channels=[2])
    assert "valid" not in packet and len(packet["rate_rad_s"][0]) == 1


@pytest.mark.parametrize(
    ("status", "valid"),
    [(0x20, "xyz"), (0x11, "yz"), (0x2C, "xy"), (0x08, ""), (0x40, ""), (0x80, ""), (0xFF, "")],
)
def test_a_stim300s_status_by_its_data_sheet(status, valid):
    body = b"\x90" + bytes(9) + bytes([status]) + bytes(3)
    stim = driver("gyros", driver="stim300")
    (sample,) = stim.decode(body + crc32_mpeg2(body + bytes(2)).to_bytes(4))
    assert sample.valid == tuple(axis in valid for axis in "xyz") and sample.is_good == bool(valid)
    assert bool(stim.warning) == (status in (0x20, 0x2C))


def test_of_two_outputs_the_uncompensated_one_is_used():
    binary = GyroWire({}, 100.0).vectornav(0, [1.0, 2.0, 3.0])
    samples = driver("gyros", driver="vectornav").decode((binary + VNYMR) * 3)
    assert [each.values for each in samples] == [(1.0, 2.0, 3.0)] * 3


@settings(max_examples=60)
@given(
    st.sampled_from(["kvh", "stim300", "vectornav"]),
    st.lists(st.binary(max_size=50), min_size=1, max_size=20),
    SPLITS,
)
def test_each_packet_is_found_in_any_noise(name, noises, sizes):
    encode = getattr(GyroWire({"output": "rates", "rate_hz": 2_000}, 2_000.0), name)
    data = b"".join(noise + encode(k, [k / 10, 0, -1]) for k, noise in enumerate(noises))
    keys = {} if name == "vectornav" else {"output": "rates"}
    samples = in_pieces(driver("gyros", driver=name, **keys).decode, data + bytes(2_000), sizes)
    found = [each.values[0] for each in samples if each.is_good]
    assert found == pytest.approx([k / 10 for k in range(len(noises))], abs=1e-5)


@settings(max_examples=6)
@given(sizes=SPLITS)
def test_real_stim300_captures_however_they_are_split(sizes, data):
    for name, total, good in (("startup", 8_392, 7_830), ("with-junk", 525, None)):
        raw = (data / f"gyro/stim300/{name}.bin").read_bytes()
        samples = in_pieces(driver("gyros", driver="stim300").decode, raw, sizes)
        assert len(samples) == total and good in (None, sum(each.is_good for each in samples))


@pytest.mark.parametrize("sizes", [[7, 61, 300], [10**7]])
def test_a_real_vn100_capture_gives_the_values_that_its_owner_decoded(sizes, data):
    vectornav = driver("gyros", driver="vectornav")
    samples = in_pieces(vectornav.decode, (data / "gyro/vn100/F00379").read_bytes(), sizes)
    ours = np.array([each.values for each in samples if each.is_good])
    lines = (data / "gyro/vn100/F00379_B").read_text().splitlines()
    theirs = np.array([line.split(",")[6:9] for line in lines if line.count(",") > 20][1:], float)
    assert len(ours) == 8_895
    place = 0
    for row in ours:  # theirs also has those that fail their CRC
        while not np.allclose(row, theirs[place], rtol=1e-6, atol=0):
            place += 1
        place += 1
    assert place <= 8_897


def stamped(error, has_counter=True, lost=(), stall_s=0.0, seed=0, **changes):
    """True times, stamps and periods of a 1 kHz gyro behind an adapter that sends every 16 ms.

    At 7 s it may begin its count again, change its rate, or queue samples that then drain.
    """
    rng, steps_s = np.random.default_rng(seed), np.full(14_000, 1e-3 / (1 + error))
    steps_s[7_000:] *= changes.get("slowed_by", 1)
    true_s = 100 + steps_s.cumsum()
    numbers = np.setdiff1d(np.arange(len(true_s)), lost)
    counters = numbers - changes.get("counts_from", 0) * (numbers >= 7_000)
    ready_s, stall_ends_s = true_s[numbers], 107 + stall_s
    drained_s = stall_ends_s + (ready_s - 107) / changes.get("drains_at", np.inf)
    ready_s = np.where(ready_s > 107, np.maximum(ready_s, drained_s), ready_s)
    clock, stepper = SampleClock(changes.get("nominal_hz", 1000.0), has_counter), Stepper(128)
    stamps, periods, sent = [], [], 0
    for flush_s in np.arange(100.016, true_s[-1], 0.016):
        if len(burst := counters[sent : np.searchsorted(ready_s, flush_s)]):
            sent += len(burst)
            delay_s = rng.exponential(5e-4) + 0.02 * (rng.random() < 0.05)
            steps = [stepper.step(n % 128 if has_counter else None) for n in burst.tolist()]
            new = clock.stamps(steps, flush_s + delay_s, stepper.periods_in_a_turn).tolist()
            stamps, periods = stamps + new, periods + [clock.period_s] * len(new)
    assert len(stamps) == sent
    return true_s[numbers[:sent]], np.array(stamps), np.array(periods)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("error", [-0.04, -0.01, 0.0, 0.01, 0.04])
def test_a_clock_that_is_off_is_fitted_through_bursts_within_six_seconds(error, seed):
    true_s, stamps, periods = stamped(error, seed=seed)
    late = true_s > 105
    assert (np.diff(stamps) > 0).all() and abs(
        np.diff(stamps[late]) - np.diff(true_s[late])
    ).max() < 2e-6
    assert abs(periods[late] * 1000 * (1 + error) - 1).max() < 2e-4
    assert abs(stamps - true_s)[late].max() < 1e-3


UPSETS = {
    "a few lost": ({"lost": range(7_000, 7_005)}, 105),
    "over two turns": ({"lost": range(7_000, 7_300)}, 105),
    "just two turns": ({"lost": range(7_000, 7_256)}, 105),
    "seconds": ({"lost": range(7_000, 9_000)}, 105),
    "no counter": ({"lost": range(7_000, 7_020), "has_counter": False}, 109),
    "a pause as it settles": ({"lost": range(1_500, 1_800), "has_counter": False}, 105),
    "a reboot": ({"lost": range(7_000, 7_300), "counts_from": 7_300}, 105),
    "a stalled host": ({"stall_s": 1.5}, 105),
    "a queue that drains": ({"stall_s": 0.7, "drains_at": 2.5}, 105),
    "one that drains slowly": ({"stall_s": 0.5, "drains_at": 1.2, "has_counter": False}, 105),
    "back at half the rate": ({"lost": range(7_000, 7_500), "slowed_by": 2}, 105),
    "sped up": ({"slowed_by": 0.8}, 111),
    "set ten times too slow": ({"nominal_hz": 100.0}, 0),
    "set ten times too fast": ({"nominal_hz": 10_000.0}, 0),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("upset", UPSETS)
def test_times_and_the_scale_stay_true_through(upset, seed):
    changes, by_s = UPSETS[upset]
    true_s, stamps, periods = stamped(0.01, seed=seed, **changes)
    assert (np.diff(stamps) > 0).all() and abs(stamps - true_s)[true_s > by_s].max() < 2.5e-3
    assert periods[-1_000:] == pytest.approx(true_s[-1] - true_s[-2], rel=1e-3)


def test_a_stim300_that_comes_back_at_another_rate_is_followed(tmp_path):
    port, counts = tmp_path / "gyro", 0
    with cable(port) as end, Running("gyros", {"driver": "stim300", "port": str(port)}) as running:
        for rate_hz in (500, 125):
            wire, start_s = GyroWire({}, rate_hz), time.monotonic()
            for k in range(rate_hz):
                time.sleep(max(start_s + k / rate_hz - time.monotonic(), 0))
                write_all(end, wire.stim300(k, [0.1, 0.0, 0.0]))
            counts, ended_ns = counts + rate_hz, time.time_ns()
            wait_for(lambda n=counts: len(running.column("t_ns")) == n, "every sample")
            time.sleep(0.4)
    t_ns = running.column("t_ns")
    assert np.median(np.diff(t_ns[-60:])) == pytest.approx(8e6, rel=0.06)
    assert t_ns[-1] == pytest.approx(ended_ns, abs=2e8)


def test_through_a_pty_a_clock_one_per_cent_off_gives_even_steps_and_true_rates(tmp_path):
    wire, port = GyroWire({}, 1_010.0), tmp_path / "gyro"
    with cable(port) as end, Running("gyros", {"driver": "kvh", "port": str(port)}) as running:
        start_s, start_ns, sent = time.monotonic(), time.time_ns(), 0
        while (now_s := time.monotonic() - start_s) < 7:
            due = int(now_s * 1_010)
            write_all(end, b"".join(wire.kvh(k, [0.1, -0.2, 0.0]) for k in range(sent, due)))
            sent = due
            time.sleep(0.016)
        wait_for(lambda: len(running.column("t_ns")) == sent, "every sample")
    t_ns, rates = np.array(running.column("t_ns")), np.array(running.column("rate_rad_s"))
    late = t_ns > start_ns + 6e9
    assert abs(np.diff(t_ns[late]) - 1e9 / 1_010).max() < 20_000
    assert rates[late] == pytest.approx(np.tile([0.1, -0.2, 0], (late.sum(), 1)), rel=1e-3)
    assert running.worker.feed.measures["clock_error_ppm"] == pytest.approx(1e4, abs=1e3)


def test_a_whole_capture_at_once_keeps_every_good_sample_in_order(data, tmp_path):
    port = tmp_path / "gyro"
    with cable(port) as end, Running("gyros", {"driver": "stim300", "port": str(port)}) as running:
        write_all(end, (data / "gyro/stim300/startup.bin").read_bytes())
        wait_for(lambda: len(running.column("t_ns")) == 7_830, "every good sample")
        assert running.worker.counts["bad_status"] == 562
    assert (
        np.diff(running.column("t_ns")).min() >= 10_000
        and abs(np.array(running.column("rate_rad_s"))).max() < 8
    )


@pytest.mark.parametrize("scheme", ["tcp", "udp"])
def test_over_the_network(scheme):
    port, kind = free_port(), socket.SOCK_STREAM if scheme == "tcp" else socket.SOCK_DGRAM
    with socket.socket(type=kind) as link:
        if scheme == "tcp":
            link.bind(("127.0.0.1", port))
            link.listen()
        with Running("gyros", {"driver": "vectornav", "port": f"{scheme}://:{port}"}) as running:
            if scheme == "tcp":
                with link.accept()[0] as served:
                    served.sendall(VNYMR * 5)
                running.wait_for_fault("has closed the connection")
            else:
                link.sendto(VNYMR * 5, ("127.0.0.1", port))
            wait_for(lambda: len(running.column("t_ns")) == 5, "the samples")
    assert set(np.diff(running.column("t_ns"))) == {25_000_000}


def test_missing_silent_rubbish_and_unplugged_are_each_named_and_recovered_from(tmp_path):
    port = tmp_path / "gyro"

    def sends(data, text):
        return lambda: write_all(end, data) or text in (running.worker.fault or "")

    with Running("gyros", {"driver": "kvh", "port": str(port)}) as running:
        running.wait_for_fault("no such device")
        with cable(port) as end:
            running.wait_for_fault("silent")
            wait_for(sends(b"\x00\xfe\x81 noise", "rubbish"), "rubbish")
            wait_for(sends(KVH_BAD, "its own status"), "the status")
            wait_for(lambda: write_all(end, KVH) or running.packets, "samples")
        wait_for(lambda: any("unplugged" in (each or "") for each in running.faults), "the loss")
        before = len(running.packets)
        with cable(port) as end:
            wait_for(lambda: write_all(end, KVH) or len(running.packets) > before, "its return")
    assert running.packets[before]["seq"] == 0 and running.worker.counts["retries"] < 12
