import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtattitude.sensors.gyro.conditioner import STUCK, Conditioner
from rtattitude.sensors.gyro.counter import Counter
from rtattitude.sensors.gyro.model import Gyro
from tests.support.flights import ARCSEC, STAR_LISTS, adding, config, fly, message, scenario

FOG = Gyro(np.eye(3), np.radians(0.012) / 60, 1e-5, 1e-8, 1e-4)
TETRAD = [[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]
PENTAD = [[1, np.cos(a), np.sin(a)] for a in np.arange(5) * 2 * np.pi / 5]
BLIND = {"kind": "blind", "start_s": 3.0}
T_NS = np.arange(1, 601) * 5_000_000


def noise(samples=600):
    return np.random.default_rng(0).normal(0, 5e-5, (samples, 3))


def cleaned(rates, per_packet=4, step_ns=5_000_000):
    conditioner, out, flags = Conditioner(FOG, np.radians(1.0)), [], 0
    t_ns = np.arange(1, len(rates) + 1) * step_ns
    for first in range(0, len(rates), per_packet):
        part = conditioner.clean(
            t_ns[first : first + per_packet], rates[first : first + per_packet]
        )
        out.append(part.channel_rates.copy())
        flags |= part.flags
    return np.vstack(out), flags


def flown_with(*faults, truth=None, believed=None, duration_s=8.0, **more):
    flight = scenario(
        "float",
        STAR_LISTS,
        duration_s=duration_s,
        faults=list(faults),
        gyros={"imu": truth or {}},
        **more,
    )
    return fly(flight, config(gyros={"imu": believed or {}}))


@given(st.integers(50, 500), st.integers(1, 3), st.floats(0.01, 900), st.integers(1, 70))
def test_a_glitch_is_mended_however_the_samples_are_packed(at, length, size, per_packet):
    rates = noise() + 0.01
    spoiled = rates.copy()
    spoiled[at : at + length, 1] += size * (-1) ** np.arange(length)
    out, _ = cleaned(spoiled, per_packet)
    assert abs(out - rates).max() < 3e-4 and (out[:, 0] == rates[:, 0]).all()


@pytest.mark.parametrize(
    "manoeuvre",
    [
        lambda t: 0.5 * (t > 1),
        lambda t: 0.5 * ((t > 1) & (t < 1.022)),
        lambda t: 5 * np.maximum(t - 1, 0),
        lambda t: (t > 1) * np.exp(-8 * abs(t - 1)) * np.sin(2 * np.pi * 25 * (t - 1)),
        lambda t: (t > 1) * 0.3 * np.sin(2 * np.pi * 50 * t),
    ],
    ids=["step", "short pulse", "steep ramp", "ringing", "vibration"],
)
def test_a_manoeuvre_passes_untouched(manoeuvre):
    rates = noise() + manoeuvre(T_NS * 1e-9)[:, None]
    assert (cleaned(rates)[0] == rates).all()


@pytest.mark.parametrize(
    "trial", ["02_undisturbed_slow_rotation_B", "07_undisturbed_fast_rotation_B"]
)
def test_a_real_gyro_in_violent_motion_is_neither_clipped_nor_called_stuck(trial, data):
    with np.load(data / f"gyro/broad/{trial}.npz") as arrays:
        rates = arrays["imu_gyr"].astype(float)
    out, flags = cleaned(rates, step_ns=3_500_000)
    taken_deg = np.degrees(abs(out - rates[: len(out)]).sum() * 0.0035)
    assert taken_deg < 0.05 and not flags & STUCK


def test_readings_that_are_level_by_nature_are_not_stuck():
    smooth = np.minimum(T_NS * 1e-9, 1.0)[:, None] * np.ones(3)
    coarse = np.diff(np.floor(np.minimum(np.arange(601), 300) * 0.37))[:, None] * np.full(3, 1e-4)
    assert not any(cleaned(rates)[1] & STUCK for rates in (smooth, coarse, np.zeros((600, 3))))


def test_counts_become_rates_across_packets_and_a_rollover():
    counter = Counter(rad_per_count=0.5, bits=16)
    assert len(counter.rates(np.array([0]), np.array([[65_530, 3, -32_767]]))[0]) == 0
    t_ns, rates = counter.rates(np.array([10**9]), np.array([[4, 65_535, 32_767]]))
    assert t_ns.tolist() == [10**9] and rates.tolist() == [[5.0, -2.0, -1.0]]


def test_a_short_counter_loses_nothing_over_a_gap_in_which_it_rolls_over():
    lost = {"kind": "lost", "sensor": "imu", "start_s": 4.0, "duration_s": 1.5}
    counts = {"rad_per_count": 0.02 * ARCSEC, "count_bits": 16}
    flown = flown_with(lost, BLIND, truth={"output": "counts", "count_bits": 16}, believed=counts)
    assert (flown.rms_arcsec(6) < 8).all() and ["gap"] in [
        a.get("gyro_flags") for a in flown.attitudes
    ]


def test_a_counter_that_reboots_is_not_taken_for_a_turn():
    reboot = {"kind": "reboot", "sensor": "imu", "start_s": 4.0, "duration_s": 0.1}
    flown = flown_with(
        reboot, truth={"output": "counts"}, believed={"rad_per_count": 0.02 * ARCSEC}
    )
    assert abs(flown.errors_rad).max() < 30 * ARCSEC and not flown.column("resets").any()


def test_a_longer_gap_costs_more_covariance():
    def sigma_after(duration_s):
        lost = {"kind": "lost", "sensor": "imu", "start_s": 4.0, "duration_s": duration_s}
        flown = flown_with(lost, BLIND, duration_s=9.0)
        assert flown.sigmas_off.max() < 5
        return flown.attitudes[-1]["cov_rad2"][4] ** 0.5 / ARCSEC

    short, long, outage = map(sigma_after, (0.02, 0.5, 3.0))
    assert short < 10 < 100 < long < outage / 10


def test_positive_and_negative_rates_have_their_own_scale_factors():
    backward = {"legs": [{"kind": "spin", "rate_deg_s": 1.0, "duration_s": 60.0}]}
    frozen = {"freeze": ["scale", "alignment"]}
    even = flown_with(BLIND, believed=frozen, flight=backward).errors_rad

    def apart_arcsec(key):
        believed = frozen | {key: [1 / 1.005] * 3}
        flown = flown_with(BLIND, truth={"asymmetry_ppm": 5e3}, believed=believed, flight=backward)
        return abs(flown.errors_rad - even).max() / ARCSEC

    assert apart_arcsec("scale_negative") < 0.2 and apart_arcsec("scale_positive") > 5


def test_glitches_leave_no_trace_while_coasting_and_are_flagged():
    glitches = {"kind": "glitches", "size_deg_s": 300, "every_s": 0.215, "start_s": 3.0}
    flown, sound = flown_with(glitches, BLIND), flown_with(BLIND)
    assert len(flown.attitudes) == len(sound.attitudes) and flown.sigmas_off.max() < 5
    assert abs(flown.errors_rad - sound.errors_rad).max() < ARCSEC
    assert sum(a.get("gyro_flags") == ["glitch"] for a in flown.attitudes) == 24


@pytest.mark.parametrize("is_configured", [True, False])
@pytest.mark.parametrize("faults", [[], [BLIND]], ids=["with stars", "blind"])
def test_a_saturated_gyro_is_doubted(faults, is_configured):
    legs = [
        {"kind": "hold", "duration_s": 4.0},
        {"kind": "spin", "rate_deg_s": 1.5, "duration_s": 4.0},
        {"kind": "hold", "duration_s": 60.0},
    ]
    limit = {"range_deg_s": 0.6}
    flown = flown_with(
        *faults,
        truth=limit,
        believed=limit if is_configured else {},
        duration_s=12.0,
        flight={"legs": legs},
    )
    assert ("saturated" if is_configured else "stuck") in flown.told("gyro")[0]
    assert flown.told("gyro")[-1].endswith("sound again")
    assert flown.longest_wrong_s() < (0.1 if is_configured else 1.0)
    assert flown.sigmas_off[flown.t_s > 5].max() < 6
    assert faults or (flown.rms_arcsec(11)[1:] < 1.5).all()


@pytest.mark.parametrize("axis", range(4))
@pytest.mark.parametrize("by_deg_h", [150.0, 5_000.0])
def test_of_four_axes_the_stars_show_which_is_wrong(axis, by_deg_h):
    step = {"kind": "bias_step", "axis": axis, "by_deg_h": by_deg_h, "start_s": 3.0}
    flown = flown_with(step, truth={"axes": TETRAD}, believed={"axes": TETRAD})
    assert "axes disagree" in flown.told("gyro")[0]
    assert flown.told("gyro")[-1] == f"gyros.imu: axis {axis} was wrong, and is left out"
    assert flown.longest_wrong_s() < 0.5 and (flown.rms_arcsec(6)[1:] < 1.2).all()


def test_with_no_stars_four_axes_can_only_doubt_but_five_find_the_culprit():
    step = {"kind": "bias_step", "axis": 3, "by_deg_h": 2_000.0, "start_s": 4.0}
    four, five = (
        flown_with(step, BLIND, truth={"axes": a}, believed={"axes": a}) for a in (TETRAD, PENTAD)
    )
    assert "axes disagree" in four.told("gyro")[-1] and four.attitudes[-1]["gyro_flags"] == [
        "inconsistent"
    ]
    assert "axis 3 was wrong" in five.told("gyro")[-1]
    assert five.rms_arcsec(7).max() < 30 < 1_000 < four.rms_arcsec(7).max()
    assert all(flown.sigmas_off[flown.t_s > 4.1].max() < 6 for flown in (four, five))


def test_a_stuck_fourth_axis_is_left_out_until_it_moves_again():
    stuck = {"kind": "stuck", "axis": 1, "start_s": 3.0, "duration_s": 3.0}
    flown = flown_with(stuck, truth={"axes": TETRAD}, believed={"axes": TETRAD})
    assert flown.told("gyro") == [
        "gyros.imu: axis 1 is stuck, and is left out",
        "gyros.imu: it is sound again",
    ]
    assert flown.longest_wrong_s() < 0.3 and (flown.rms_arcsec(4)[1:] < 1.2).all()


@pytest.mark.parametrize("grade", ["fibre-optic", "mems"])
def test_sound_axes_raise_no_alarm_in_hard_scans(grade):
    scan = {"legs": [{"kind": "scan", "rate_deg_s": 3.0, "width_deg": 10.0, "duration_s": 99.0}]}
    believed = {"axes": TETRAD} | (
        {"arw_deg_rth": 0.15, "bias_deg_h": 250} if grade == "mems" else {}
    )
    flight = scenario("tracker", duration_s=30.0, flight=scan, gyros={"imu": None})
    flight = scenario(
        "tracker",
        flight.model_dump(),
        {"gyros": {"imu": None}},
        gyros={"imu": {"grade": grade, "axes": TETRAD}},
    )
    flown = fly(flight, config("tracker", gyros={"imu": believed}))
    assert not flown.told("gyro") and not any("gyro_flags" in each for each in flown.attitudes)


def with_spare(*faults, tamper=lambda timed: timed):
    spare = {
        "grade": "mems",
        "rate_hz": 100.0,
        "samples_per_packet": 3,
        "axes": [[0, 1, 0], [0, 0, 1], [1, 0, 0]],
    }
    flight = scenario(
        "float",
        STAR_LISTS,
        duration_s=20.0,
        faults=list(faults),
        gyros={"spare": spare},
        cameras={"main": {"rate_hz": 4.0}},
    )
    return fly(flight, config(gyros={"spare": {"axes": spare["axes"]}}), tamper)


def test_a_second_unit_takes_over_from_a_dead_one_and_hands_back():
    flown = with_spare({"kind": "dead", "sensor": "imu", "start_s": 3.0, "duration_s": 3.0})
    away, back = flown.told("gyro")
    assert away == "gyros.spare takes over from gyros.imu, which has gone silent"
    assert back.startswith("gyros.imu takes over") and flown.status.gyro == "imu"
    assert set(flown.column("mode")) == {"tracking"} and not flown.column("resets").any()
    assert 0 < np.diff(flown.t_s).min() <= np.diff(flown.t_s).max() < 0.031
    assert flown.sigmas_off.max() < 5 and (flown.rms_arcsec(18)[1:] < 1.2).all()


@pytest.mark.parametrize(
    ("faults", "commands", "cause"),
    [
        ([{"kind": "stuck", "sensor": "imu", "start_s": 3.0}], [], "has a fault"),
        ([], [(3.0, message("command", do="disable", sensor="imu"))], "was disabled"),
        ([{"kind": "dead", "sensor": "imu"}], [], "has gone silent"),
    ],
)
def test_it_also_stands_in_for_one_that_is_faulty_disabled_or_absent(faults, commands, cause):
    flown = with_spare(*faults, tamper=adding(*commands))
    assert flown.told("gyro")[-1].endswith(cause) and flown.status.gyro == "spare"
    assert (
        flown.longest_wrong_s() < 0.3
        and flown.t_s[-1] > 19.9
        and 1.5 < flown.nees[-200:].mean() < 10
    )
