"""`plan flight`, against astropy and the simulator."""

import json

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import AltAz, EarthLocation, SkyCoord, get_body
from astropy.time import Time
from astropy.utils import iers
from rtattitude.sim.simulation import Simulation

from tests.support.flights import scenario
from tests.support.live import refusal
from tests.support.plans import plan, records

M31, SITE = "--target=10.685,41.269d", "--site=34.47,-104.24,37000"
TRACK = "time;lat;lon;alt (km)\n2020-12-20 00:00;-78;179;36\n2020-12-20 12:00;-79;-171;38\n"


def column(record, key):
    return np.array([sample[key] for sample in record["samples"]])


def test_a_track_over_the_date_line_agrees_with_astropy(tmp_path):
    (tmp_path / "track.csv").write_text(TRACK)
    arguments = "--target=161.26,-59.68", "--track", tmp_path / "track.csv", "--step-min=180"
    (record,) = records("flight", "float", *arguments)
    share = np.linspace(0, 1, 5)
    place = EarthLocation(lon=179 + 10 * share, lat=-78 - share, height=36e3 + 2e3 * share)
    with iers.conf.set_temp("auto_download", False):
        times = Time(list(column(record, "time")))
        horizon = AltAz(obstime=times, location=place)
        seen = SkyCoord(161.26 * u.deg, -59.68 * u.deg).transform_to(horizon)
        sun, moon = (get_body(name, times, place).transform_to(horizon) for name in ("sun", "moon"))
    assert column(record, "az_deg") == pytest.approx(seen.az.deg, abs=0.005)
    assert column(record, "el_deg") == pytest.approx(seen.alt.deg, abs=0.002)
    assert column(record, "sun_el_deg") == pytest.approx(sun.alt.deg, abs=0.02)
    for key, body in (("sun_deg", sun), ("moon_deg", moon)):
        assert column(record, key) == pytest.approx(seen.separation(body).deg, abs=0.03)


def test_the_roll_and_its_rate_are_those_of_a_simulated_gondola_and_its_stars_those_planned():
    arguments = M31, SITE, "--start=2026-09-12T05:00", "--hours=0.5", "--step-min=5"
    (record,) = records("flight", "ips", *arguments)
    flight = Simulation(scenario("ips", duration_s=1800.0)).flight
    rolls = flight.icrs_from_body(np.arange(7) * 300.0).as_euler("ZYX", degrees=True)[:, 2]
    assert column(record, "roll_deg") == pytest.approx(rolls, abs=0.02)
    rates = (rolls[2:] - rolls[:-2]) * 6
    assert column(record, "roll_rate_deg_h")[1:-1] == pytest.approx(rates, abs=0.15)
    last = record["samples"][-1]
    (stars,) = records("stars", "ips", M31, f"--roll={last['roll_deg']}")
    assert last["stars"] == {name: len(each["guides"]) for name, each in stars["cameras"].items()}


def test_the_sun_the_moon_and_the_horizon_close_windows():
    # At this noon the Sun is at 170°, +4°, and the Moon at 186°, -6°.
    def reasons(place, *more):
        arguments = f"--target={place}", SITE, "--start=2026-09-12T19:00", "--hours=0", *more
        status, printed = plan("flight", "ips", *arguments, "--json")
        assert status == ('"observable": true' not in printed)
        return json.loads(printed)["samples"][0]["reason"]

    assert reasons("170,40") == "the Sun is too near"
    assert reasons("170,40", "--set", "sun_deg=30") == "the Sun is too near to cameras.left"
    assert reasons("170,40", "--set", "sun_deg=20") is None
    assert reasons("186,-2", "--set", "sun_deg=0") == "the Moon is too near"
    assert reasons("350,-30") == "below the horizon"
    assert reasons("170,80", "--set", "elevation_deg=20,40") == "too high"
    assert reasons("170,80", "--set", "magnitudes=-3,-2") == "no guide stars"


def test_windows_are_the_runs_of_good_samples():
    (record,) = records("flight", "float", M31, SITE, "--start=2026-09-12T08:00")
    first, second = record["windows"]
    assert (first["from"], second["to"]) == ("2026-09-12T08:00:00Z", "2026-09-13T08:00:00Z")
    times, is_high = column(record, "time"), column(record, "el_deg") >= 10
    assert ((times <= first["to"]) | (times >= second["from"])).tolist() == is_high.tolist()


@pytest.mark.parametrize(
    ("arguments", "track", "cause"),
    [
        ([], None, "give --site"),
        (["--site=95,0"], None, "the latitude must be"),
        ([SITE, "--step-min=0"], None, "--step-min must be"),
        ([SITE, "--hours=8000", "--step-min=0.1"], None, "Raise --step-min"),
        ([SITE], TRACK, "not both"),
        (["--hours=13"], TRACK, "the track runs from 2020-12-20T00:00:00Z"),
        ([], TRACK.replace("lon", "x"), "needs one column named lon"),
        ([], TRACK.replace("-79", ""), "line 3: the latitude is missing"),
        ([], TRACK.replace("12:00", "00:00"), "line 3: the time doesn't rise"),
    ],
)
def test_bad_input_names_its_cause(tmp_path, arguments, track, cause):
    if track:
        (tmp_path / "track.csv").write_text(track)
        arguments = [*arguments, "--track", tmp_path / "track.csv"]
    assert cause in refusal("plan", "flight", "float", M31, *arguments)


def test_a_camera_that_looks_at_the_ground_has_no_stars():
    (record,) = records("flight", "ips", M31, SITE, "--start=2026-09-12T08:00")
    counts = np.array([list(each.values()) for each in column(record, "stars")])
    is_low = (
        column(record, "el_deg") < -5
    )  # the right tracker looks 8.5° lower, and the left higher
    assert counts[is_low, 1].sum() == 0 < counts[is_low, 2].sum()
