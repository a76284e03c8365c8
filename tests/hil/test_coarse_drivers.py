"""The accelerometers and magnetometers in gyro units, and the headings of GNSS receivers."""

import struct
import time
from pathlib import Path

import numpy as np
import pytest
from pyubx2 import GET, UBXMessage
from rtattitude.hil.check import check
from rtattitude.hil.devices import devices_of
from rtattitude.hil.gyros.stream import crc32_mpeg2
from rtattitude.hil.worker import Worker

from rtattitude import InputError
from rtattitude.bus.coarse_packets import COARSE_PACKETS
from rtattitude.bus.packets import decode
from rtattitude.config.settings import Config
from tests.hil.test_gnss_drivers import GGA, RMC, sentences
from tests.hil.test_gyro_drivers import KVH
from tests.support.devices import cable, driver, in_pieces, write_all
from tests.support.live import wait_for

G = 9.80665
NOON_NS = np.datetime64("2026-09-12T12:00:00", "ns").astype(int)
EPOCH = GGA.format("120000.00", 1, 9), RMC.format("120000.00", "A", "120926")


def format_c(sequence, status=0x77):
    multiplexed = (31.0, 0.2, -0.05, 0.45)[sequence % 4]
    body = struct.pack(
        ">I7fBB",
        0xFE81FF57,
        1e-5,
        2e-5,
        sequence * 1e-7,
        0,
        0,
        1,
        multiplexed,
        status,
        sequence % 128,
    )
    return body + crc32_mpeg2(body).to_bytes(4)


def test_a_kvh_gives_the_force_of_its_manuals_example_unless_it_is_flagged():
    (sample,) = driver("gyros", driver="kvh").decode(KVH)
    assert np.divide(sample.force_m_s2, G) == pytest.approx([-1.0019064, -0.00349505, 0.00210903])
    assert driver("gyros", driver="kvh").decode(format_c(0, 0x67))[0].force_m_s2 is None


def test_a_kvh_1775s_field_is_gathered_from_three_packets_in_a_row():
    sequences = [*range(2, 8), 8, 9, 14, 15, 16, 17, 18, 19]
    samples = driver("gyros", driver="kvh").decode(b"".join(map(format_c, sequences)))
    fields = {each.counter: each.field_nt for each in samples if each.field_nt}
    assert fields.keys() == {7, 19} and fields[7] == pytest.approx([20_000, -5_000, 45_000])


@pytest.mark.parametrize("settings", [{}, {"force": "accelerometers", "range_g": 30}])
def test_a_real_stim300_at_rest_feels_gravity(settings, data):
    samples = driver("gyros", driver="stim300", **settings).decode(
        (data / "gyro/stim300/with-junk.bin").read_bytes()
    )
    forces = np.array([each.force_m_s2 for each in samples if each.force_m_s2])
    assert len(forces) > 500 and forces.mean(axis=0) == pytest.approx([0.04, -0.3, 9.73], abs=0.05)


def test_a_real_vectornav_feels_gravity_and_the_earths_field(data):
    samples = driver("gyros", driver="vectornav").decode((data / "gyro/vn100/F00379").read_bytes())
    forces, fields = (
        np.linalg.norm([getattr(s, key) for s in samples if getattr(s, key)], axis=1)
        for key in ("force_m_s2", "field_nt")
    )
    assert len(forces) == len(fields) > 8_000
    assert np.median(forces) == pytest.approx(G, abs=0.3) and 25e3 < np.median(fields) < 65e3


def test_a_vectornav_sentence_has_them_too():
    published = (
        b"$VNYMR,+100.949,-007.330,+000.715,-00.0049,-00.2449,+00.5397,-01.258,-00.100,-09.701,"
        b"-00.000018,+00.001122,-00.000551*69\r\n"
    )
    (sample,) = driver("gyros", driver="vectornav").decode(published)
    assert sample.field_nt == pytest.approx([-490, -24_490, 53_970])
    assert sample.force_m_s2 == (-1.258, -0.1, -9.701)


def relposned(**changes):
    """Noon of that Saturday, by GPS time. The rover is 2 m to the east, and 10 cm up."""
    flags = {
        "gnssFixOK": 1,
        "relPosValid": 1,
        "relPosHeadingValid": 1,
        "carrSoln": 2,
        "isMoving": 1,
    }
    fields = {
        "relPosE": 200,
        "relPosD": -10,
        "relPosLength": 200,
        "relPosHeading": 90.0,
        "accHeading": 0.25,
    }
    of_week_ms = ((6 * 24 + 12) * 3600 + 18) * 1000
    return UBXMessage(
        "NAV", "NAV-RELPOSNED", GET, version=1, iTOW=of_week_ms, **(flags | fields | changes)
    ).serialize()


def headings_in(raw):
    receiver = driver("gps", driver="gnss")
    in_pieces(receiver.decode, raw, [7])
    return receiver.take_headings()


@pytest.mark.parametrize("sentence", ["GPHDT,274.07,T", "GNTHS,274.07,A"])
def test_a_heading_sentence_is_of_the_epoch_before_it(sentence):
    assert headings_in(sentences(*EPOCH, sentence)) == [(NOON_NS, 274.07, None, None)]


def test_a_moving_base_gives_heading_pitch_and_sigma_in_utc_and_is_preferred():
    (heading,) = headings_in(sentences(*EPOCH) + relposned() + sentences("GPHDT,90.0,T"))
    assert heading.t_ns == NOON_NS and heading[1:] == pytest.approx((90, 2.862, 0.25), abs=1e-3)


@pytest.mark.parametrize(
    "raw",
    [
        sentences("GPHDT,,T"),
        sentences("GNTHS,274.07,V"),
        sentences("GNTHS,274.07,E"),
        relposned(carrSoln=1),
        relposned(relPosHeadingValid=0),
        relposned(isMoving=0, relPosLength=500_000),
    ],
    ids=["empty", "void", "estimated", "float", "invalid", "to a base station"],
)
def test_what_is_no_measured_heading_is_left_out(raw):
    assert headings_in(sentences(*EPOCH) + raw) == []


def test_a_compass_that_never_tells_the_time_gets_the_computers():
    assert headings_in(sentences(*["HEHDT,10.0,T"] * 8))[-1].t_ns == pytest.approx(
        time.time_ns(), abs=60e9
    )


def sent_by(fields, port, raw, topics):
    (device,), sent = devices_of(Config.model_validate(fields), Path("config.toml")), []
    with cable(port) as end, Worker(device, sent.extend, lambda _: None):
        wait_for(lambda: hasattr(device.feed, "_driver"), "the device")
        for part in raw:
            write_all(end, part)
            time.sleep(0.01)
        wait_for(lambda: topics <= {each.topic for each in sent}, topics)
    return {each.topic: each.payload for each in sent}


def test_sensors_of_a_gyros_name_or_port_are_fed_by_it(tmp_path):
    port = tmp_path / "port"
    unit = {"device": {"driver": "kvh", "port": str(port)}}
    fields = {
        "gyros": {"imu": unit},
        "accelerometers": {"imu": {}, "other": {}},
        "magnetometers": {"mag": unit},
    }
    raw = (b"".join(map(format_c, range(k, k + 10))) for k in range(0, 1_000, 10))
    last = sent_by(
        fields, port, raw, topics := {"gyro/imu", "accelerometer/imu", "magnetometer/mag"}
    )
    assert last.keys() == topics
    force, field = (
        decode(COARSE_PACKETS[t.partition("/")[0]], last[t]).listed()
        for t in sorted(topics - {"gyro/imu"})
    )
    assert force.values[0] == pytest.approx((0, 0, G)) and field.values[0] == pytest.approx(
        (2e4, -5e3, 4.5e4)
    )
    assert field.t_ns[-1] == pytest.approx(time.time_ns(), abs=60e9)


@pytest.mark.parametrize("has_gps", [True, False])
def test_a_receiver_publishes_its_heading(has_gps, tmp_path):
    port = tmp_path / "port"
    unit = {"device": {"driver": "gnss", "port": str(port), "airborne": False}}
    fields = (
        {"gps": {"nav": unit}, "headings": {"nav": {}}} if has_gps else {"headings": {"nav": unit}}
    )
    topics = {"heading/nav", *["gps/nav"] * has_gps}
    last = sent_by(fields, port, [sentences(*EPOCH) + relposned()], topics)
    assert last.keys() == topics and decode(
        COARSE_PACKETS["heading"], last["heading/nav"]
    ).sigma_deg == pytest.approx(0.25, abs=1e-4)


def test_a_check_says_which_of_a_devices_sensors_gave_nothing(tmp_path):
    unit = {"device": {"driver": "kvh", "port": str(tmp_path / "port")}}
    settings = Config.model_validate({"gyros": {"imu": unit}, "magnetometers": {"imu": {}}})
    (found,) = check(settings, devices_of(settings, Path("config.toml")), 0.1)
    assert any("nothing for magnetometer/imu" in each for each in found.problems)


def test_a_device_that_hil_cant_drive_is_refused():
    fields = {"sun_sensors": {"sun": {"device": {"driver": "mine"}}}}
    with pytest.raises(InputError, match=r"sun_sensors\.sun\.device: .* publish for themselves"):
        devices_of(Config.model_validate(fields), Path("config.toml"))
