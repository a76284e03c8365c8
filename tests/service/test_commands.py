"""Commands, the launch attitude, events and checkpoints, through the actors with no bus."""

import itertools
import json
from datetime import timedelta

import astropy.units as u
import msgpack
import numpy as np
import pytest
from astropy.coordinates import AltAz, EarthLocation, SkyCoord
from astropy.time import Time
from astropy.utils import iers

from rtattitude.bus.operations import COMMANDS
from rtattitude.bus.packets import Message
from rtattitude.formats.stored.checkpoint import read_checkpoint, write_checkpoint
from rtattitude.mekf import tuning
from rtattitude.mekf.layout import TIME_OFFSET
from rtattitude.navigation.out_of_sequence import FixHistory
from rtattitude.service.commands import CommandHandler
from tests.support.data import ROOT
from tests.support.flights import (
    STAR_LISTS,
    adding,
    config,
    edited,
    feed,
    fly,
    message,
    scenario,
)

FLIGHT = scenario("float", STAR_LISTS, duration_s=8.0)
PAD = {"lat_deg": 34.47, "lon_deg": -104.24}
ASCENT = scenario(
    "float",
    {"cameras": {"main": {"output": "stars", "rate_hz": 0.5}}, "gyros": {"imu": {"rate_hz": 40.0}}},
    duration_s=130.0,
    flight={
        "az_deg": 250.0,
        "el_deg": 20.0,
        "pendulum": [],
        "legs": [
            {"kind": "hold", "duration_s": 10.0},
            {"kind": "spin", "rate_deg_s": 4.0, "duration_s": 999.0},
        ],
    },
    faults=[{"kind": "blind", "duration_s": 120.0}],
)


def order(t_s, do, **fields):
    return t_s, message("command", **{"id": f"{do} {t_s}", "do": do, **fields})


def test_a_reset_is_acknowledged_counted_and_done_only_once():
    reset = order(3.0, "reset")
    flown = fly(FLIGHT, tamper=adding(reset, (4.0, reset[1])))
    assert [(ack["id"], ack["ok"]) for ack in flown.acks] == [("reset 3.0", True)] * 2
    assert (
        flown.told("reset") == ["reset 1: it was commanded"] and flown.attitudes[-1]["resets"] == 1
    )
    modes = [event["mode"] for event in flown.events if event["kind"] == "mode"]
    assert modes == ["tracking", "searching", "tracking"] and flown.sigmas_off.max() < 5


def test_a_disabled_camera_is_not_used_until_it_is_enabled():
    orders = order(2.0, "disable", sensor="cameras.main"), order(6.0, "enable", sensor="main")
    flown = fly(FLIGHT, tamper=adding(*orders))
    assert flown.counts("stars/main")["disabled"] == 40 and all(ack["ok"] for ack in flown.acks)
    assert flown.told("mode")[1] == "coasting: stars/main: it is disabled."
    assert flown.attitudes[-1]["mode"] == "tracking"


def test_with_its_only_gyro_disabled_the_stars_carry_on():
    flown = fly(FLIGHT, tamper=adding(order(2.0, "disable", sensor="imu")))
    assert flown.attitudes[-1]["mode"] == "stars_only" and flown.t_s[-1] > 7.8


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"do": "explode"}, "do must be one of reset"),
        ({"do": ["reset"]}, "do must be one of"),
        ({"do": "reset", "v": 2}, "version 1"),
        ({"do": "disable", "sensor": "gyros.#"}, "cameras.main, gyros.imu, gps.nav"),
        ({"do": "set_attitude", "q": [1, 1, 1, 1]}, "length 1"),
        ({"do": "set_attitude", "ra_deg": 1.0}, "either q, or all of"),
        ({"do": "set_attitude", "q": [0, 0, 0, 1], "t_ns": 10**18}, "s ago"),
        ({"do": "launch", "heading_deg": 10, "pitch_deg": 91}, "pitch_deg"),
    ],
)
def test_a_bad_command_is_refused_with_its_cause_and_changes_nothing(fields, cause):
    flight = scenario("float", STAR_LISTS, duration_s=1.0)
    flown = fly(flight, tamper=adding((0.5, message("command", id=7, **fields))))
    (ack,) = flown.acks
    assert ack["id"] == 7 and not ack["ok"] and cause in ack["text"]
    assert flown.attitudes == fly(flight).attitudes


def test_rubbish_is_answered_too_and_a_flood_is_refused():
    assert "msgpack" in feed(config(), [Message("command", b"\xc1")]).acks[0]["text"]
    orders, reset = (
        CommandHandler(COMMANDS, lambda _: "done"),
        message("command", do="reset").payload,
    )
    answers = [orders.answer(reset, arrived_ns=10**9 + k * 10**7).ok for k in range(101)]
    assert answers == [True] * 50 + [False] * 50 + [True]


def test_an_attitude_that_is_set_by_hand_coasts_from_there():
    blind = scenario("float", STAR_LISTS, duration_s=1.0, faults=[{"kind": "blind"}])
    given = order(0.5, "set_attitude", ra_deg=120, dec_deg=-30, roll_deg=15, sigma_deg=2)
    first = fly(blind, tamper=adding(given)).attitudes[0]
    assert first["mode"] == "coasting" and first["resets"] == 0
    angles = [first[key] for key in ("ra_deg", "dec_deg", "roll_deg")]
    assert angles == pytest.approx([120, -30, 15], abs=0.02)
    assert np.degrees(np.sqrt(first["cov_rad2"][::4])) == pytest.approx([2] * 3, rel=0.01)


@pytest.mark.parametrize("how", ["config", "command"])
def test_a_launch_attitude_coasts_through_the_ascent_to_the_first_stars(how):
    measured = {"heading_deg": 243.6, "declination_deg": 7.0, "pitch_deg": 20.1}
    if how == "config":
        launch = measured | PAD | {"time": ASCENT.start + timedelta(seconds=4)}
        flown = fly(ASCENT, config(launch=launch))
    else:
        flown = fly(ASCENT, tamper=adding(order(4.0, "launch", **measured)))
    first, rising = flown.attitudes[0], flown.t_s < 120
    assert flown.t_s[0] == pytest.approx(4.1, abs=0.11)
    assert (first["az_deg"], first["el_deg"]) == pytest.approx((250.6, 20.1), abs=0.001)
    assert set(flown.column("mode")[rising]) == {"coasting"} and flown.sigmas_off.max() < 4
    variances = flown.column("cov_rad2")[rising, ::4].sum(axis=1)
    assert variances.min() == variances[0] < 0.8 * variances[-1]
    assert flown.attitudes[-1]["mode"] == "tracking" and flown.attitudes[-1]["resets"] == 1


def test_the_launch_attitude_points_where_astropy_says():
    stance = {"heading_deg": 77.0, "pitch_deg": 33.0, "time": ASCENT.start} | PAD
    airless = config(launch=stance, site={"pressure_hpa": 0.0})
    first = fly(ASCENT.model_copy(update={"duration_s": 0.1}), airless).attitudes[0]
    place = EarthLocation(lat=PAD["lat_deg"] * u.deg, lon=PAD["lon_deg"] * u.deg)
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        frame = AltAz(obstime=Time(ASCENT.start), location=place)
        wanted = SkyCoord(az=77 * u.deg, alt=33 * u.deg, frame=frame).icrs
    ours = SkyCoord(first["ra_deg"] * u.deg, first["dec_deg"] * u.deg)
    assert ours.separation(wanted).arcsec < 20  # UT1 is not given


def test_a_restart_in_the_ascent_does_not_use_the_launch_attitude():
    launch = {"heading_deg": 250.0, "pitch_deg": 20.0, "time": ASCENT.start - timedelta(minutes=9)}
    flown = fly(ASCENT.model_copy(update={"duration_s": 3.0}), config(launch=launch | PAD))
    assert not flown.attitudes and "540 s ago" in flown.told("attitude")[0]


def test_the_star_noise_follows_a_change_of_focus():
    rng, simulated_px = np.random.default_rng(3), 0.4

    def blurred(timed):
        for t_s, each in timed:
            if each.topic == "stars/main" and t_s > 4:
                packet = msgpack.unpackb(each.payload)
                moved = {k: rng.normal(packet[k], simulated_px).tolist() for k in ("x_px", "y_px")}
                each = edited(each, **moved)
            yield t_s, each

    sharp, soft = fly(FLIGHT), fly(FLIGHT, tamper=blurred)
    before_px = sharp.status.cameras["main"].star_noise_px
    assert soft.status.indicators["star_noise_px"] == pytest.approx(
        np.hypot(before_px, simulated_px), rel=0.15
    )
    assert soft.longest_wrong_s() == 0 and 0.5 < soft.nees[soft.t_s > 5].mean() < 8


def test_an_estimator_that_crashes_is_rebuilt_and_says_so(monkeypatch, caplog):
    run_to, calls = FixHistory.run_to, itertools.count()
    monkeypatch.setattr(
        FixHistory, "run_to", lambda *a: (1 / (next(calls) - 300) and run_to(*a)) or []
    )
    flown = fly(FLIGHT)
    assert flown.told("restart") == [
        "estimator crashed (ZeroDivisionError: division by zero); restart 1"
    ]
    assert flown.attitudes[-1]["resets"] == 1 and np.diff(flown.t_s).max() < 0.2
    assert (np.diff(flown.column("seq")) == 1).all() and flown.sigmas_off.max() < 5
    caplog.clear()


MEMS = scenario("mems", STAR_LISTS, duration_s=20.0)


@pytest.fixture(scope="module")
def learned():
    return fly(MEMS, tamper=adding(order(1.0, "disable", sensor="nav")))


def test_a_checkpoint_keeps_bias_lens_and_orders_but_no_attitude(learned, tmp_path):
    write_checkpoint(learned.actors[0].checkpoint, tmp_path / "saved.json")
    assert [path.name for path in tmp_path.iterdir()] == ["saved.json"]
    checkpoint = read_checkpoint(tmp_path / "saved.json", "gondola")
    later = scenario(
        "mems",
        STAR_LISTS,
        duration_s=12.0,
        faults=[{"kind": "blind", "duration_s": 2.0}, {"kind": "blind", "start_s": 2.4}],
    )
    warm, cold = fly(later, checkpoint=checkpoint), fly(later)
    assert (
        warm.t_s[0] > 2 and warm.attitudes[0]["resets"] == 1 and warm.status.disabled == ["gps.nav"]
    )
    assert warm.rms_arcsec(11).max() < cold.rms_arcsec(11).max() / 5


def test_a_checkpoint_that_no_longer_fits_costs_nothing(learned, caplog):
    checkpoint = learned.actors[0].checkpoint
    other = scenario(
        "mems",
        STAR_LISTS,
        duration_s=4.0,
        seed=9,
        cameras={"main": {"fov_deg": MEMS.cameras["main"].fov_deg * 1.01}},
    )
    flown = fly(other, checkpoint=checkpoint)
    assert flown.sigmas_off.max() < 6 and set(flown.column("mode")) == {"tracking"}
    turned = config("mems", gyros={"imu": {"axes": [[0, 1, 0], [1, 0, 0], [0, 0, -1]]}})
    assert fly(other, turned, checkpoint=checkpoint).attitudes[0]["bias_rad_s"] == [0, 0, 0]
    assert "gyros.imu has changed" in caplog.text


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda text: text[:90], "damaged"),
        (lambda text: "", "damaged"),
        (lambda text: text.replace('"version": 1', '"version": 3'), "version 1 or 2"),
        (lambda text: text.replace("gondola", "other"), "vehicle 'other'"),
        (lambda text: json.dumps(json.loads(text) | {"resets": float("nan")}), "damaged"),
    ],
)
def test_an_unusable_checkpoint_is_set_aside_and_not_lost(spoil, cause, tmp_path, caplog):
    text = spoil((ROOT / "tests/formats/checkpoint-1.json").read_text())
    (tmp_path / "a.json").write_text(text)
    assert read_checkpoint(tmp_path / "a.json", "gondola") is None and cause in caplog.text
    assert (tmp_path / "a.json.unused1").read_text() == text


def test_a_checkpoint_of_version_1_may_have_a_note_added(tmp_path):
    stored = ROOT / "tests/formats/checkpoint-1.json"
    (tmp_path / "a.json").write_text(json.dumps(json.loads(stored.read_text()) | {"note": "good"}))
    assert read_checkpoint(tmp_path / "a.json", "gondola") == read_checkpoint(stored, "gondola")


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_checkpoint_gives_back_its_calibration(version):
    path = ROOT / f"tests/formats/checkpoint-{version}.json"
    stored, checkpoint = json.loads(path.read_text()), read_checkpoint(path, "gondola")
    gyro, states = stored["gyros"]["imu"], stored["cameras"]["main"]["states"]
    names = stored["cameras"]["main"].get("names", ["log_focal_length", "k1", "time_offset"])
    mean = dict(zip(names, states["mean"], strict=True))
    # With an attitude by hand and no stars, it can only say what it was told.
    blind = scenario("float", STAR_LISTS, duration_s=2.5, faults=[{"kind": "blind"}])
    given = adding(order(0.1, "set_attitude", ra_deg=0.0, dec_deg=0.0, roll_deg=0.0))
    flown = fly(blind, tamper=given, checkpoint=checkpoint)
    camera, told = flown.calibrations[-1]["cameras"]["main"], flown.calibrations[-1]["gyros"]["imu"]
    half_field = np.tan(np.radians(11.4 / 2)) / np.exp(mean["log_focal_length"])
    assert camera["fov_deg"] == pytest.approx(2 * np.degrees(np.arctan(half_field)), rel=1e-12)
    assert camera["k1"] == mean["k1"] and told["matrix"] == gyro["matrix"]["mean"]
    assert flown.attitudes[0]["bias_rad_s"] == pytest.approx(gyro["bias_rad_s"], abs=2e-6)
    state, at = flown.actors[0]._navigator.state, names.index("time_offset")
    local = state.local(0)[0]
    assert local["mean"][TIME_OFFSET] == mean["time_offset"] != 0
    drifted_s = tuning.TIME_OFFSET_PRIOR / tuning.DRIFT_TIME * state.aux["age_s"]
    assert local["covariance"][TIME_OFFSET, TIME_OFFSET] == pytest.approx(
        states["covariance"][at][at] + tuning.TIME_OFFSET_WHILE_OFF**2 + drifted_s**2, rel=0.01
    )
    assert state.status(0).noise.white == stored["cameras"]["main"]["white_factor"]
    assert flown.actors[0].checkpoint.cameras == checkpoint.cameras != {}
