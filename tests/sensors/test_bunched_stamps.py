"""A gyro whose samples were stamped as they came from a USB adapter."""

import msgpack
import numpy as np
import pytest

from tests.formats.test_import import START_NS, imported
from tests.support.flights import edited, fly
from tests.support.hindsight import hindsight
from tests.support.rigs import rig


def bunched(duration_s=25.0, faults=(), **keys):
    gyro = {"gyros": {"imu": {"bunch_s": 0.016, **keys}}}
    return rig("clean", gyro, duration_s=duration_s, faults=list(faults))


@pytest.mark.parametrize(
    "keys",
    [{}, {"rate_hz": 1000.0, "samples_per_packet": 10}, {"samples_per_packet": 1}],
    ids=["200 Hz", "1 kHz", "a packet each"],
)
def test_the_service_recovers_the_even_clock_and_says_so(keys):
    flown = fly(*bunched(**keys))
    (news,) = flown.told("gyro")
    assert "in bunches" in news
    assert float(news.split("about ")[1].split()[0]) == pytest.approx(
        keys.get("rate_hz", 200), rel=0.01
    )
    counts = flown.counts("gyro/imu")  # a first bunch may have gone by before it is recognised
    assert sum(counts.values()) - counts["received"] < 4 and not flown.column("resets").any()
    # The least wait stays in the stamps: at 1°/s, 0.5 ms is 1.8″.
    assert flown.rms_arcsec(15)[1:].max() < 2 and flown.t_s[0] < 1


def test_lost_packets_and_a_step_of_the_clock_are_still_seen():
    lost = {"kind": "lost", "sensor": "imu", "share": 0.02}
    flown = fly(*bunched(30.0, [lost, {"kind": "clock_step", "by_s": -1.0, "start_s": 12.0}]))
    assert flown.counts("gyro/imu")["gaps"] > 10 and flown.column("resets").max() == 1
    assert flown.rms_arcsec(24)[1:].max() < 3


def test_so_does_the_smoother(tmp_path, caplog):
    run = hindsight(tmp_path, *bunched())
    assert np.diff(run["t_ns"]) == pytest.approx(5e6, rel=0.06) and "in bunches" in caplog.text
    assert run.rms_arcsec(8)[1:].max() < 2


def test_so_does_import(tmp_path, caplog):
    true_s = np.arange(1, 4001) / 400.3
    stamps_s = np.ceil(true_s / 0.016) * 0.016
    rows = (f"{t_s:.3f},{k},0,0,{20 + k / 400:.2f}" for k, t_s in enumerate(stamps_s))
    table = "\n".join(["t,x_deg_h,y_deg_h,z_deg_h,temp", *rows])
    packets = imported(tmp_path, table, epoch="2026-09-12T05:00:00Z")
    t_s = (np.concatenate([each["t_ns"] for each in packets]) - START_NS) * 1e-9
    assert abs(t_s - true_s)[1600:].max() < 3e-4 and abs(t_s - true_s).max() < 3e-3
    rates = np.concatenate([each["rate_rad_s"] for each in packets])
    assert np.degrees(rates[:, 0]) * 3600 == pytest.approx(np.arange(4000))
    assert "in bunches" in caplog.text and packets[-1]["temperature_c"] == pytest.approx(
        30, abs=0.1
    )


def test_one_repeated_stamp_is_no_bunch():
    def repeating(timed):
        for t_s, each in timed:
            if each.topic == "gyro/imu" and (fields := msgpack.unpackb(each.payload))["seq"] == 150:
                each = edited(
                    each, t_ns=[fields["t_ns"][0], *fields["t_ns"][:1], *fields["t_ns"][2:]]
                )
            yield t_s, each

    flown = fly(*rig("clean", duration_s=6.0), tamper=repeating)
    assert not flown.told("gyro") and flown.counts("gyro/imu")["repeated"] == 1
    assert flown.sigmas_off.max() < 5
