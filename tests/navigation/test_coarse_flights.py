"""Flights on the coarse sensors: the start, the handovers, and each way in which they fail."""

import tomllib

import msgpack
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from rtattitude.config.settings import Config
from rtattitude.formats.stored.checkpoint import read_checkpoint, write_checkpoint
from rtattitude.service.status.history import CountHistory
from rtattitude.service.status.quality import indicators
from tests.support.coarse import (
    ANTARCTICA,
    NAMES,
    NO_CAMERA,
    PLAIN,
    aloft,
    float_with_all,
    stars_between,
)
from tests.support.flights import adding, config, edited, feed, fly, message

ARCMIN = np.radians(1 / 60)
ALL = NAMES[:4]  # of `ascent`
START_NS = 1_800_000_000 * 10**9


def rms_arcmin(flown, start_s, end_s=np.inf):
    inside = (flown.t_s > start_s) & (flown.t_s < end_s)
    return np.sqrt((flown.errors_rad[inside] ** 2).sum(axis=1).mean()) / ARCMIN


def modes_of(flown):
    modes = flown.column("mode")
    return modes[np.r_[True, modes[1:] != modes[:-1]]].tolist()


def is_sound(flown):
    return flown.attitudes[-1]["resets"] == 0 and flown.sigmas_off.max() < 4.5


def lie(sensor, start_s=30.0, **more):
    return {
        "kind": "lie",
        "sensor": sensor.replace("/", "."),
        "start_s": start_s,
        "by_deg": 5.0,
    } | more


@pytest.fixture(scope="module")
def handed_over():
    return fly(*aloft(300.0, faults=stars_between(30, 150)))


def test_it_starts_by_itself_and_hands_over_both_ways_with_no_reset(handed_over):
    assert handed_over.arrivals_s[0] < 2 and modes_of(handed_over) == [
        "coarse",
        "tracking",
        "coarse",
    ]
    assert is_sound(handed_over)
    aiding = {mode: each["aiding"] for each in handed_over.attitudes for mode in [each["mode"]]}
    assert aiding == {"coarse": ALL, "tracking": ["cameras/main", *ALL]}


def test_the_stars_calibrate_them_for_the_next_outage(handed_over):
    assert rms_arcmin(handed_over, 155) < 3 < 15 < rms_arcmin(handed_over, 0, 30)
    assert 0.5 < handed_over.nees[handed_over.t_s > 155].mean() < 6


def test_what_is_published_of_their_calibration_is_true(handed_over):
    learned, truth = handed_over.calibrations[-1], handed_over.simulation.coarse
    joint, mag = learned["joints"]["elevation"], learned["magnetometers"]["mag"]
    zero_deg = np.degrees(truth["joints", "elevation"].zero_rad)
    assert abs(joint["zero_deg"] - zero_deg) < 3 * joint["zero_sigma_deg"] < 0.7
    errors_nt = mag["hard_iron_nt"] - truth["magnetometers", "mag"].hard_iron_nt
    assert (abs(errors_nt) < 3 * np.array(mag["hard_iron_sigma_nt"])).all()
    assert min(mag["hard_iron_sigma_nt"]) < 700


def test_each_has_its_innovations(handed_over):
    for name, dof in zip(ALL, (2, 2, 3, 3), strict=True):
        sent = handed_over.innovations[name][20:]
        assert {(each["dof"], len(each["sigma"]), each["fused"]) for each in sent} == {
            (dof, dof, True)
        }
        assert 0.1 < np.mean([each["nis"] for each in sent]) / dof < 1.5


def test_the_sun_angle_is_from_the_boresight_and_raises_an_alarm(handed_over):
    last, simulation = handed_over.attitudes[-1], handed_over.simulation
    t_s = handed_over.t_s[-1:]
    sun = simulation.coarse["sun_sensors", "sun"]._around.sun(t_s)[0][0]
    angle_deg = np.degrees(
        np.arccos(simulation.flight.enu_from_body(t_s).apply([1, 0, 0])[0] @ sun)
    )
    assert last["sun_angle_deg"] == pytest.approx(angle_deg, abs=0.1)
    (history := CountHistory()).add(0.0, {})
    levels = [
        indicators(
            config(limits={"sun_angle_deg": limits}),
            handed_over.status.indicators,
            None,
            history,
        )["sun_angle_deg"].level
        for limits in angle_deg + np.array([[-1, -2], [1, -1], [2, 1]])
    ]
    assert levels == ["green", "yellow", "red"]


def test_a_restart_keeps_what_the_stars_taught(handed_over, tmp_path):
    write_checkpoint(handed_over.actors[0].checkpoint, tmp_path / "a.json")
    again = fly(
        *aloft(30.0, faults=stars_between(100)),
        checkpoint=read_checkpoint(tmp_path / "a.json", "gondola"),
    )
    assert rms_arcmin(again, 10) < 6 and again.sigmas_off.max() < 4.5
    assert np.sqrt(again.column("cov_rad2")[-1, ::4].sum()) < 8 * ARCMIN


@pytest.mark.parametrize(
    "pair",
    [
        ("accelerometers", "magnetometers"),
        ("accelerometers", "headings"),
        ("sun_sensors", "magnetometers"),
        ("sun_sensors", "earth_sensors"),
        ("sun_sensors", "headings"),
    ],
)
def test_any_pair_that_fixes_an_attitude_will_do(pair):
    earth = {"earth_sensors": {"limb": {"on": "elevation"}}}
    others = {name.partition("/")[0]: None for name in NAMES if not name.startswith(pair)}
    flown = fly(*aloft(10.0, NO_CAMERA, earth, others))
    assert flown.arrivals_s[0] < 2.2 and is_sound(flown) and modes_of(flown) == ["coarse"]
    assert rms_arcmin(flown, 0) < 6 * 60 and flown.status.reason is None


def test_the_contracts_joint_at_a_known_pointing():
    """Level and facing east, with the telescope raised by 30°."""
    settings = Config.model_validate(
        tomllib.loads(
            """
            site = { lat_deg = 50, lon_deg = 8 }
            gyros.imu = {}
            joints.elevation = { axis = [0, -1, 0] }
            magnetometers.mag = { on = "elevation", field_ned_nt = [18000, 0, 45000] }
            accelerometers.level = { on = "elevation" }
            """
        )
    )
    sent = [
        message(topic, t_ns=[START_NS + k * 10**8], **{key: [value]})
        for k in range(30)
        for topic, key, value in (
            ("encoder/elevation", "angle_rad", np.radians(30)),
            ("magnetometer/mag", "field_nt", [0, 18_000, -45_000]),
            ("accelerometer/level", "force_m_s2", [0, 0, 9.81]),
            ("gyro/imu", "rate_rad_s", [0, 0, 0]),
        )
    ]
    last = feed(settings, sent).attitudes[-1]
    assert (last["az_deg"], last["el_deg"]) == pytest.approx((90, 30), abs=0.05)
    assert (last["mode"], last["aiding"]) == (
        "coarse",
        ["accelerometers/level", "magnetometers/mag"],
    )


def test_they_dont_spoil_the_stars_even_while_each_lies_in_turn():
    liars = [*NAMES, "joints/elevation"]
    lies = [lie(name, 12.0 + 6 * k, duration_s=5.0) for k, name in enumerate(liars)]
    flight, settings = float_with_all(duration_s=50.0, faults=lies)
    flown = fly(flight, settings)
    alone = fly(
        flight,
        config(),
        lambda timed: (e for e in timed if e[1].topic.startswith(("gyro", "stars", "gps"))),
    )
    assert (flown.rms_arcsec() < 1.02 * alone.rms_arcsec()).all()
    assert modes_of(flown) == ["tracking"] and flown.attitudes[-1]["resets"] == 0
    for k, name in enumerate(liars):
        assert any(text.startswith(name.replace("/", ".")) for text in flown.told("sensor"))
        wanted = [each for each in NAMES if name not in (each, "joints/elevation")]
        assert flown.attitudes[np.searchsorted(flown.t_s, 16.9 + 6 * k)]["aiding"] == [
            "cameras/main",
            *wanted,
        ]


@pytest.mark.parametrize("name", ALL)
def test_a_liar_is_left_out_with_no_stars_too(name):
    flown = fly(*aloft(80.0, NO_CAMERA, faults=[lie(name)]))
    assert flown.told("sensor") == [
        f"{name.replace('/', '.')} contradicts the filter, and is left out"
    ]
    assert name not in flown.attitudes[-1]["aiding"] and is_sound(flown)
    assert (
        "contradict"
        in flown.actors[0].health().faults[flown.actors[0]._fixes.topics[ALL.index(name)]]
    )


@pytest.mark.parametrize("name", ALL)
def test_a_liar_from_the_start_is_outvoted(name):
    flown = fly(*aloft(30.0, NO_CAMERA, faults=[lie(name, 0.0, by_deg=40.0)]))
    assert flown.attitudes[-1]["aiding"] == [each for each in ALL if each != name]
    assert (
        np.linalg.norm(flown.errors_rad[-1]) < np.radians(2)
        and flown.sigmas_off[flown.t_s > 6].max() < 4.5
    )


@pytest.mark.parametrize("fault", [{"by_nt": 3_000.0}, {"by_nt": 20_000.0, "period_s": 7.0}])
def test_a_magnet_or_a_motor_doesnt_turn_the_heading(fault):
    magnet = {"kind": "magnet", "start_s": 60.0, "duration_s": 50.0} | fault
    flown = fly(*aloft(130.0, PLAIN, faults=[*stars_between(0, 50), magnet]))
    assert is_sound(flown) and rms_arcmin(flown, 60) < 8
    assert (
        flown.counts("magnetometer/mag")["gated"] > 60
        and "magnetometers/mag" in flown.attitudes[-1]["aiding"]
    )


def test_a_start_beside_a_crane_is_put_right_once_it_has_gone():
    def turned(timed):
        """Its field is 40° off, about the vertical, which nothing else can show."""
        for t_s, each in timed:
            if each.topic.startswith("magnetometer") and t_s < 10:
                field = Rotation.from_euler("z", 40, degrees=True).apply(
                    msgpack.unpackb(each.payload)["field_nt"]
                )
                each = edited(each, field_nt=field.tolist())
            yield t_s, each

    flown = fly(*aloft(60.0, NO_CAMERA, PLAIN), tamper=turned)
    assert flown.attitudes[-1]["resets"] == 1 and np.linalg.norm(flown.errors_rad[-1]) < np.radians(
        8
    )


def test_glints_and_shadow_do_no_harm():
    faults = [
        {"kind": "glints", "share": 0.1, "duration_s": 40.0},
        {"kind": "dead", "sensor": "sun", "start_s": 40.0, "duration_s": 20.0},
    ]
    flown = fly(*aloft(70.0, NO_CAMERA, faults=faults))
    assert is_sound(flown) and flown.counts("sun/sun")["gated"] > 8
    assert "sun_sensors/sun" in flown.attitudes[-1]["aiding"]


def test_a_light_at_night_is_not_the_sun():
    flown = fly(
        *aloft(
            10.0, NO_CAMERA, faults=[{"kind": "glints", "share": 1.0}], start="2026-09-12T06:00:00Z"
        )
    )
    assert flown.counts("sun/sun").keys() == {"received", "dark"} and is_sound(flown)


def test_near_the_magnetic_pole_the_heading_is_as_doubtful_as_it_should_be():
    def sigma_deg(lat_deg, lon_deg):
        flown = fly(*aloft(60.0, NO_CAMERA, PLAIN, flight={"lat_deg": lat_deg, "lon_deg": lon_deg}))
        assert not flown.attitudes or is_sound(flown)
        return (
            np.degrees(np.sqrt(flown.column("cov_rad2")[0, ::4].sum())) if flown.attitudes else None
        )

    far, near, over = sigma_deg(34.5, -104.2), sigma_deg(-70.0, 145.0), sigma_deg(-63.8, 135.0)
    assert 2 < far < 5 and near > 3 * far and over is None


def test_at_rest_hard_iron_is_never_told_from_the_heading():
    still = {"legs": [{"kind": "hold", "duration_s": 300.0}]}
    flown = fly(*aloft(200.0, NO_CAMERA, PLAIN, flight=still))
    sigmas = np.sqrt(flown.column("cov_rad2")[:, ::4].sum(axis=1))
    assert sigmas[-1] > 0.9 * sigmas[0] and is_sound(flown)


def test_with_no_stars_the_telescope_is_never_told_from_its_encoders_zero():
    """Only the gyro's own alignment, to 0.12° at best, says anything of it."""
    flown = fly(*aloft(200.0, NO_CAMERA, PLAIN, **ANTARCTICA))
    assert np.sqrt(flown.column("cov_rad2")[-1, 4]) > np.radians(0.2) and is_sound(flown)


def test_three_stars_are_enough_with_a_coarse_attitude():
    def is_tracking(*changes):
        few = {"main": {"most_stars": 3}}
        return (
            fly(*aloft(12.0, *changes, faults=stars_between(6), cameras=few)).status.mode
            == "tracking"
        )

    assert is_tracking({"joints": {"elevation": {"zero_error_deg": 0.2}}})
    assert not is_tracking({name.partition("/")[0]: None for name in NAMES})


def test_the_stars_overrule_a_wrong_coarse_attitude_and_then_calibrate_it():
    flight, settings = aloft(60.0, faults=stars_between(10))
    wrong = {"elevation": settings.joints["elevation"].model_copy(update={"zero_deg": 9.0})}
    flown = fly(flight, settings.model_copy(update={"joints": wrong}))
    assert modes_of(flown)[-1] == "tracking" and flown.attitudes[-1]["resets"] == 1
    assert flown.attitudes[-1]["aiding"] == ["cameras/main", *ALL] and flown.longest_wrong_s() == 0


def test_a_mount_that_was_typed_wrong_is_named_and_then_learned():
    flown = fly(*aloft(50.0, faults=[lie("sun", 0.0, by_deg=6.0)]))
    assert [text.split()[:2] for text in flown.told("sensor")] == [
        ["sun_sensors.sun", each] for each in ("contradicts", "keeps", "agrees")
    ]


def test_with_no_gyro_they_give_attitudes_of_their_own():
    flown = fly(*aloft(60.0, {"gyros": None}, faults=stars_between(20, 40)))
    assert modes_of(flown) == ["coarse", "stars_only", "coarse"] and is_sound(flown)
    assert (np.diff(flown.column("t_ns")) > 0).all() and rms_arcmin(flown, 43) < 30


@pytest.mark.parametrize(
    "fault",
    [
        {"kind": "lost", "share": 0.3},
        {"kind": "duplicated"},
        {"kind": "reordered", "share": 0.2},
        {"kind": "nan", "share": 0.2},
        {"kind": "wrong_size", "share": 0.2},
        {"kind": "frozen", "sensor": "sun"},
        {"kind": "bad_stamp", "by_s": 1e6},
        {"kind": "bad_stamp", "by_s": -5.0},
        {"kind": "clock_step", "by_s": -18.0},
        {"kind": "dead", "sensor": "imu"},
        {"kind": "dead", "sensor": "elevation"},
        {"kind": "reboot"},
        {"kind": "bias_step", "by_deg_h": 3_000.0},
    ],
    ids=lambda fault: "-".join(map(str, fault.values())),
)
def test_it_comes_through_the_faults_of_the_bus(fault):
    duration = {} if fault["kind"] in ("clock_step", "bias_step") else {"duration_s": 8.0}
    flown = fly(*aloft(45.0, NO_CAMERA, faults=[{"start_s": 10.0} | duration | fault]))
    assert not flown.told("restart") and flown.attitudes[-1]["aiding"] == ALL
    assert flown.attitudes[-1]["mode"] == "coarse" and flown.sigmas_off[flown.t_s > 30].max() < 4.5
    assert np.linalg.norm(flown.errors_rad[-1]) < np.radians(2)


def test_a_sensor_that_is_late_gives_the_same_bits():
    def late(timed):
        held = [
            (t_s + 1.5 * (each.topic.startswith("magnetometer") and t_s > 3), each)
            for t_s, each in timed
        ]
        return sorted(held, key=lambda each: each[0])

    flight, settings = aloft(
        20.0, NO_CAMERA, faults=[{"kind": "dead", "sensor": "mag", "start_s": 15.0}]
    )
    flight = flight.model_copy(update={"gps": {}})
    settings = settings.model_copy(
        update={"site": config(site={"lat_deg": 34.47, "lon_deg": -104.24}).site}
    )
    assert (
        fly(flight, settings, late).attitudes[-1]["q"] == fly(flight, settings).attitudes[-1]["q"]
    )


def test_a_disabled_sensor_is_not_used():
    off = (3.0, message("command", do="disable", sensor="mag"))
    assert fly(*aloft(8.0, NO_CAMERA), tamper=adding(off)).attitudes[-1]["aiding"] == ALL[:3]


@pytest.mark.parametrize(
    ("silent", "reason"),
    [("gps", "needs a position"), ("elevation", "joints.elevation gives no angle")],
)
def test_it_says_why_there_is_no_attitude(silent, reason):
    flown = fly(*aloft(6.0, NO_CAMERA, faults=[{"kind": "dead", "sensor": silent}]))
    assert not flown.attitudes and reason in flown.status.reason
