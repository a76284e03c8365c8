"""The coarse sensors in `reconstruct`, `diagnose`, `calibrate` and `import`."""

import msgpack
import numpy as np
import pytest

from rtattitude import InputError
from rtattitude.config.toml_file import as_model
from rtattitude.formats.importing.importer import write_log
from rtattitude.formats.importing.mapping import Mapping
from rtattitude.ground.reconstruct.request import Method
from tests.ground.test_diagnose import diagnosed
from tests.support.calibrating import calibrate
from tests.support.coarse import NO_CAMERA, PLAIN, aloft, float_with_all, stars_between
from tests.support.flights import ARCSEC, config, fly
from tests.support.hindsight import hindsight, logged, messages_in, rebuild

ON_THE_GROUND = {"height_m": 1200.0, "wind_east_m_s": 0.0, "wind_north_m_s": 0.0, "gusts_m_s": 0.0}


def rms_arcsec(errors_arcsec):
    return np.sqrt((errors_arcsec**2).sum(axis=1).mean())


def test_hindsight_takes_the_stars_calibration_back_to_the_ascent(tmp_path):
    flight, settings = aloft(
        340.0,
        faults=stars_between(240, 300),
        flight={"ascent": {"pad_s": 20.0, "duration_s": 200.0, "pad_height_m": 36_000.0}},
    )
    log, simulation = logged(tmp_path, flight, settings)
    history, live = (
        rebuild(log, simulation=simulation, report=tmp_path / "a.html"),
        fly(flight, settings),
    )
    early, starred = history.t_s < 235, (history.t_s > 241) & (history.t_s < 299)
    assert history.t_s[0] < 1.5 and history.sigmas_off.max() < 4.5 and 0.5 < history.nees.mean() < 6
    assert (
        rms_arcsec(history.errors_arcsec[early])
        < 200
        < 600
        < rms_arcsec(live.errors_rad[live.t_s < 235] / ARCSEC)
    )
    assert history.has("COARSE")[early].all() and not history.has("COARSE")[starred].any()
    assert (
        not history.has("COASTING").any()
        and "hard iron" in history.summary["magnetometer/mag, learned"]
    )


@pytest.mark.parametrize("method", [Method.SMOOTHER, Method.GYRO_FIT])
def test_they_dont_spoil_a_reconstruction_from_stars(method, tmp_path):
    flight, settings = float_with_all(duration_s=20.0)
    log, simulation = logged(tmp_path, flight, settings)
    added, alone = (
        rebuild(log, simulation=simulation, method=method, config=each) for each in (None, "float")
    )
    assert (added.rms_arcsec() < 1.03 * alone.rms_arcsec()).all()
    assert added.sigmas_arcsec.mean(axis=0) == pytest.approx(
        alone.sigmas_arcsec.mean(axis=0), rel=0.05
    )


@pytest.mark.parametrize("changes", [{}, {"gyros": None}], ids=["gyro", "no gyro"])
def test_a_flight_with_no_stars_at_all_is_reconstructed_and_a_liar_left_out(changes, tmp_path):
    lie = {"kind": "lie", "sensor": "mag", "start_s": 20.0, "by_deg": 20.0}
    history = hindsight(tmp_path, *aloft(40.0, NO_CAMERA, changes, faults=[lie]))
    assert history.has("COARSE").all() and history.sigmas_off.max() < 4.5
    assert rms_arcsec(history.errors_arcsec) < 2 * 3600 and np.ptp(history.t_s) > 37


@pytest.mark.monte_carlo
def test_diagnose_finds_nothing_in_sound_sensors_and_names_each_defect(tmp_path):
    flight, settings = aloft(60.0)
    assert (
        not {"iron", "joint_zero", "coarse_mount", "coarse_disagreement"}
        & diagnosed(logged(tmp_path, flight, settings)[0])["defects"].keys()
    )

    motor = {"kind": "magnet", "start_s": 30.0, "by_nt": 20_000.0}
    joints = {"elevation": settings.joints["elevation"].model_copy(update={"zero_deg": 5.0})}
    log, simulation = logged(
        tmp_path, aloft(60.0, faults=[motor])[0], settings.model_copy(update={"joints": joints})
    )
    defects = diagnosed(log, "-o", tmp_path / "a.html")["defects"]
    assert defects["coarse_disagreement"]["magnetometers.mag"]["lost"] == pytest.approx(
        0.5, abs=0.05
    )
    zero_deg = np.degrees(simulation.coarse["joints", "elevation"].zero_rad)
    assert defects["joint_zero"]["joints.elevation"]["zero_deg"] == pytest.approx(zero_deg, abs=0.7)
    assert "magnetometers.mag: innovations" in (tmp_path / "a.html").read_text()


def test_diagnose_needs_no_stars(tmp_path):
    found = diagnosed(logged(tmp_path, *aloft(20.0, NO_CAMERA))[0], "-o", tmp_path / "a.html")
    assert found["limit"] is None and "no stars" in found["cautions"][0]


def spin(rate_deg_s, seed=1):
    legs = [{"kind": "spin", "rate_deg_s": rate_deg_s, "duration_s": 100.0}]
    iron = {"mag": {"hard_iron_nt": 6_000.0, "soft_iron": 0.03}}
    return aloft(
        70.0, NO_CAMERA, PLAIN, flight=ON_THE_GROUND | {"legs": legs}, magnetometers=iron, seed=seed
    )


@pytest.mark.parametrize("seed", [1, 2])
def test_a_spin_on_the_ground_calibrates_a_magnetometer(seed, tmp_path):
    flight, settings = spin(10.0, seed)
    log, simulation = logged(tmp_path, flight, settings)
    ran = calibrate("magnetometer", tmp_path / "mag.toml", log)
    truth_nt = simulation.coarse["magnetometers", "mag"].hard_iron_nt
    assert (
        ran.status == 0
        and "along the axis of the spin" in ran.text
        and (tmp_path / "mag.html").exists()
    )
    assert (
        max(
            ran.sigmas_off(f"hard_iron_{axis}_nt", each)
            for axis, each in zip("xyz", truth_nt, strict=True)
        )
        < 4
    )
    flown = fly(flight, ran.applied_to(settings))
    assert (
        np.linalg.norm(flown.errors_rad, axis=1).max() < np.radians(3)
        and flown.sigmas_off.max() < 4
    )
    assert "gated" not in flown.counts("magnetometer/mag")


def test_a_magnetometer_that_hardly_turned_is_not_calibrated(tmp_path):
    ran = calibrate("magnetometer", tmp_path / "mag.toml", logged(tmp_path, *spin(0.2))[0])
    assert ran.status == 1 and "whole circle" in ran.text and not ran.path.exists()


def imported(folder, sensor, content, **keys):
    (folder / "t.csv").write_text(content)
    table, name = sensor.split(".")
    mapping = as_model({table: {name: {"file": "t.csv", **keys}}}, Mapping, folder / "m.toml")
    write_log(mapping, config("ascent"), folder / "a.mcap")
    return [msgpack.unpackb(each.payload) for each in messages_in(folder / "a.mcap")]


@pytest.mark.parametrize(
    ("sensor", "header", "keys", "key", "wanted"),
    [
        ("magnetometers.mag", "mx (uT),my (uT),mz (uT)", {}, "field_nt", [[1e3, 2e3, -2e3]]),
        ("magnetometers.mag", "Bx [µT],By [µT],Bz [µT]", {}, "field_nt", [[1e3, 2e3, -2e3]]),
        (
            "magnetometers.mag",
            "mag_x,mag_y,mag_z",
            {"unit": "gauss"},
            "field_nt",
            [[1e5, 2e5, -2e5]],
        ),
        ("accelerometers.level", "ax (m/s²),ay (m/s^2),az_m_s2", {}, "force_m_s2", [[1, 2, -2]]),
        (
            "accelerometers.level",
            "a,b,c",
            {"columns": [4, 3, 2], "unit": "g"},
            "force_m_s2",
            [[-19.6133, 19.6133, 9.80665]],
        ),
        ("sun_sensors.sun", "sun_x,sun_y,sun_z", {}, "direction", [1, 2, -2]),
        ("headings.antennas", "heading_deg,other,pitch_deg", {}, "pitch_deg", -2),
        ("joints.elevation", "a,angle (deg),b", {}, "angle_rad", [np.radians(2)]),
        ("gps.nav", "lat,lon,alt", {"velocity_ned": [2, 3, 4]}, "velocity_ned_m_s", [1, 2, -2]),
    ],
)
def test_a_table_becomes_its_sensors_packets(sensor, header, keys, key, wanted, tmp_path):
    (packet,) = imported(tmp_path, sensor, f"time,{header}\n1789189200.5,1,2,-2\n", **keys)
    assert np.ravel(packet["t_ns"]) == 1_789_189_200_500_000_000
    np.testing.assert_allclose(packet[key], wanted)


@pytest.mark.parametrize(
    ("sensor", "header"), [("magnetometers.mag", "mx,my,mz"), ("joints.elevation", "angle,b,c")]
)
def test_a_unit_is_never_guessed(sensor, header, tmp_path):
    with pytest.raises(InputError, match=rf"Set unit under \[{sensor}\]"):
        imported(tmp_path, sensor, f"time,{header}\n1789189200.5,1,2,-2\n")
