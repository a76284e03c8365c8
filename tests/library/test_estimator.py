"""`Estimator`, and the attitude between and beyond its packets."""

import dataclasses

import msgpack
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from rtattitude.sim.simulation import Simulation
from scipy.spatial.transform import Rotation

from rtattitude import Attitude, Estimator, InputError
from rtattitude.cli.commands import build_app
from rtattitude.library.recent import RecentAttitudes
from tests.support.flights import ARCSEC, STAR_LISTS, scenario
from tests.support.hindsight import logged, messages_in

MS = 10**6
START_NS = 1_800_000_000 * 10**9


def fed(flight):
    """Each attitude, as it comes."""
    simulation, estimator = Simulation(flight), Estimator(flight.config)
    for _, message in simulation.messages():
        for attitude in estimator.feed(*message):
            yield simulation, estimator, attitude


def as_arrays(fields):
    if "pixels" in fields:
        shape = fields.pop("height_px"), fields.pop("width_px")
        fields["pixels"] = np.frombuffer(fields["pixels"], "<u2").reshape(shape).astype(">u2")
        del fields["dtype"]
    return {k: np.array(v) if isinstance(v, list) else v for k, v in fields.items() if k != "v"}


@pytest.mark.parametrize("form", [bytes, lambda payload: as_arrays(msgpack.unpackb(payload))])
def test_it_gives_the_same_bits_as_replay(form, tmp_path):
    log, _ = logged(tmp_path, scenario(duration_s=1.0))
    build_app()(["replay", str(log), "-o", str(tmp_path / "live.mcap")], standalone_mode=False)
    replayed = messages_in(tmp_path / "live.mcap")
    wanted = [msgpack.unpackb(each.payload) for each in replayed if each.topic == "attitude"]
    estimator = Estimator("float")
    assert estimator.latest is None and "no packet" in estimator.reason
    ours = [a for topic, payload in messages_in(log) for a in estimator.feed(topic, form(payload))]
    fields = [{k: v for k, v in vars(each).items() if v is not None} | {"v": 1} for each in ours]
    assert len(wanted) > 40 and fields == wanted
    assert estimator.latest == estimator.at(ours[-1].t_ns) == ours[-1] and not estimator.reason


@pytest.mark.parametrize(
    ("topic", "packet", "cause"),
    [
        ("gyro/imu", {"t_ns": [1]}, "neither rate_rad_s nor counts"),
        ("gyro/imu", b"\xc1", "msgpack"),
        ("gyro/imu", [1], "not a list"),
        ("gyro/imu", {"t_ns": {1}}, "can't hold that set"),
        ("gyro/other", {"t_ns": [1], "rate_rad_s": [[0, 0, 0]]}, "no gyros.other"),
        ("gyros/imu", {}, "They begin with gyro/"),
        ("rtattitude/gondola/gyro/imu", {}, "below the vehicle"),
        ("frame/other", {}, "no sensor|no cameras.other"),
        ("frame/main", {"pixels": np.zeros((4, 4))}, "uint8 or uint16"),
    ],
)
def test_a_bad_packet_raises_with_its_cause_and_the_next_is_taken(topic, packet, cause):
    estimator = Estimator("float")
    with pytest.raises(InputError, match=cause):
        estimator.feed(topic, packet)
    assert estimator.feed("gyro/imu", {"t_ns": [START_NS], "rate_rad_s": [[0, 0, 0]]}) == []


@pytest.mark.parametrize(
    ("name", "most_arcsec"),
    [("float", {-1007: 0.7, 7: 0.7, 50: 1.5}), ("real-rig", {-1007: 6, 7: 20, 50: 30})],
)
def test_between_and_beyond_its_packets_it_is_near_the_truth_and_honest(name, most_arcsec):
    """Each flight turns round, and the second shakes."""
    scan = {"kind": "scan", "rate_deg_s": 0.3, "width_deg": 3.0, "duration_s": 60.0}
    flight = scenario(name, STAR_LISTS, duration_s=24.0, flight={"legs": [scan]})
    found = {by_ms: [] for by_ms in (*most_arcsec, 1000)}
    for simulation, estimator, attitude in fed(flight):  # noqa: B007
        if attitude.t_ns > flight.start_ns + 10**10 and attitude.seq % 7 == 0:
            for by_ms, each in found.items():
                each.append(estimator.at(attitude.t_ns + by_ms * MS))
    for by_ms, each in found.items():
        t_s = np.array([one.t_ns - flight.start_ns for one in each]) * 1e-9
        ours = Rotation.concatenate([one.as_rotation() for one in each])
        errors = (ours.inv() * simulation.flight.icrs_from_body(t_s)).as_rotvec()
        scaled = np.linalg.solve([one.covariance_rad2 for one in each], errors[..., None])[..., 0]
        nees = (errors * scaled).sum(axis=1)
        assert np.median(abs(errors[:, 1:])) < most_arcsec.get(by_ms, 100) * ARCSEC
        assert nees.mean() < 4.5 and nees.max() < 36, by_ms


def turning(t_ns, start=(40.0, -20.0, 10.0), **more):
    """At 3°/s about a skew axis, where the horizon's axes are the ICRS's."""
    rate = np.radians([1.0, 2.0, -2.0])
    first = Rotation.from_euler("ZYX", start, degrees=True)
    rotation = first * Rotation.from_rotvec(rate * (t_ns - START_NS) * 1e-9)
    (ra, down, roll), (x, y, z) = rotation.as_euler("ZYX", degrees=True), rotation.apply([1, 0, 0])
    fields = {
        "seq": (t_ns - START_NS) // MS,
        "cov_rad2": (1e-12 * np.eye(3)).ravel().tolist(),
        "bias_rad_s": [0.0] * 3,
        "mode": "tracking",
        "resets": 0,
        "az_deg": np.degrees(np.arctan2(x, y)) % 360,
        "el_deg": np.degrees(np.arcsin(z)),
    }
    angles = {"ra_deg": ra % 360, "dec_deg": -down, "roll_deg": roll % 360}
    q = rotation.as_quat().tolist()
    return Attitude(t_ns=t_ns, q=q, rate_rad_s=rate.tolist(), **angles, **fields | more)


def recent(times_ms, **more):
    kept = RecentAttitudes(1.0)
    for t_ms in times_ms:
        kept.add(turning(START_NS + t_ms * MS, **more))
    return kept


@pytest.mark.parametrize("start", [(40, -20, 10), (1.9, 0, 359), (90, -89.5, 0), (91, 0, 0)])
@pytest.mark.parametrize("t_ms", [0, 333, 1000, 1013, 1900])
def test_every_angle_follows_a_steady_turn_through_zero_and_by_a_pole(start, t_ms):
    wanted = turning(START_NS + t_ms * MS, start)
    ours = recent(range(0, 1001, 20), start=start).at(np.int64(wanted.t_ns))
    assert ours.t_ns == wanted.t_ns and ours.q == pytest.approx(wanted.q, abs=1e-12)
    for name in ("ra_deg", "dec_deg", "roll_deg"):
        assert getattr(ours, name) == pytest.approx(getattr(wanted, name), abs=1e-7)
    seen, true = (SkyCoord(each.az_deg, each.el_deg, unit="deg") for each in (ours, wanted))
    assert seen.separation(true).deg < (0.05 if t_ms > 1100 else 1e-4)


def test_a_prediction_allows_for_a_turn_that_begins_now():
    sigmas_deg = np.degrees(np.sqrt(recent([0]).at(START_NS + 1000 * MS).cov_rad2[::4]))
    assert sigmas_deg == pytest.approx([0.5] * 3, rel=1e-3)


def test_nothing_is_interpolated_or_predicted_across_a_reset():
    kept, jumped = recent(range(0, 101, 20)), (45.0, -20.0, 10.0)
    kept.add(turning(START_NS + 120 * MS, jumped, resets=1))
    for t_ms, start in ((110, (40, -20, 10)), (170, jumped)):
        wanted = turning(START_NS + t_ms * MS, start)
        assert kept.at(wanted.t_ns).q == pytest.approx(wanted.q, abs=1e-9)


def test_a_clock_that_is_set_back_leaves_no_future_behind():
    kept = recent(range(0, 5001, 20))
    kept.add(dataclasses.replace(turning(START_NS + 1010 * MS), resets=1))
    assert kept.at(START_NS + 1500 * MS).resets == 1


def test_it_keeps_ten_seconds_and_sees_one_ahead():
    kept = recent(range(0, 30_001, 100))
    assert kept.at(START_NS + 20_000 * MS) and kept.at(START_NS + 31_000 * MS)
    assert len(kept._kept) < 120
    for t_ns, cause in (
        (19_999 * MS, "-10.001 s from"),
        (31_001 * MS, r"\+1.001 s"),
        (0.5, "whole"),
    ):
        with pytest.raises(InputError, match=cause):
            kept.at(START_NS + t_ns)
    with pytest.raises(InputError, match="no attitude yet"):
        recent([]).at(START_NS)


def test_it_converts_to_scipy_and_astropy():
    attitude = turning(START_NS)
    place = attitude.as_sky_coord()
    assert (place.ra.deg, place.dec.deg) == pytest.approx((40, 20))
    assert place.obstime.isot == "2027-01-15T08:00:00.000"
    assert attitude.as_rotation().apply([1, 0, 0]) == pytest.approx(place.cartesian.xyz.value)
