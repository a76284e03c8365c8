"""`plan stars`, against the simulator's optics and against searches by brute force."""

import csv
import itertools
import json

import numpy as np
import pytest
from rtattitude.sim.simulation import Simulation

from rtattitude.config.export import as_toml
from rtattitude.formats.tables.target_list import Target
from rtattitude.ground.plan.stars.job import Planner
from rtattitude.ground.plan.stars.selection import GuideMode
from tests.support.browser import browser_page
from tests.support.data import attitude
from tests.support.flights import config, scenario
from tests.support.live import refusal
from tests.support.plans import DATE, TRACKERS, apart_deg, direction, plan, planner, records

CRAB = "--target=83.6329,22.0144"
HOSTILE = ['=HYPERLINK("x")', "<script>window.hit=1</script>", "$\\frac$ [bold]\x1b[31m"]


def guides(record):
    return [star for camera in record["cameras"].values() for star in camera["guides"]]


def listed(record):
    return {s["name"]: s for c in record["cameras"].values() for s in c["guides"] + c["dropped"]}


def rivals(star, within_deg, within_mag):
    almanac = planner().almanac
    is_near = almanac.directions @ direction(star) > np.cos(np.radians(within_deg))
    return (is_near & (almanac.magnitude < star["magnitude"] + within_mag)).sum() - 1


def written(tmp_path, settings):
    (tmp_path / "config.toml").write_text(as_toml(settings))
    return tmp_path / "config.toml"


@pytest.mark.parametrize("lens", [{}, {"mirrored": True, "k1": 0.02}])
def test_places_and_count_rates_are_those_that_the_simulator_renders(tmp_path, lens):
    mount = {"mount": attitude(40, 10, 25).as_quat().tolist(), "fov_deg": 11.4, "k1": 0.0} | lens
    truth = mount | {"colour_scatter_mag": 0.0, "planets_and_moon": False, "vignetting": 0.2}
    simulation = Simulation(scenario(cameras={"main": truth}, duration_s=2.0))
    rendered = simulation.cameras["main"].light.expose(1.0, 0.0)
    ra, down, roll = simulation.flight.icrs_from_body(np.ones(1))[0].as_euler("ZYX", degrees=True)
    optics = {"optics": {"zero_point_e_s": 3e6, "vignetting": 0.2}}
    path = written(tmp_path, config(cameras={"main": mount | optics}))
    (record,) = records("stars", path, f"--target={ra % 360},{-down}", f"--roll={roll}")

    assert len(guides(record)) == 7
    for star in guides(record):
        gaps = np.hypot(rendered.x_px.mean(1) - star["x_px"], rendered.y_px.mean(1) - star["y_px"])
        assert gaps.min() < 0.6  # aberration, which the plan leaves out
        assert star["counts_s"] == pytest.approx(rendered.electrons[gaps.argmin()] / 0.03, rel=0.02)


def test_idop_guides_are_unique_and_each_dropped_star_has_a_true_reason():
    (record,) = records("stars", "ips", CRAB)
    for star in guides(record):
        assert 2 <= star["magnitude"] <= 8 and star["reason"] is None
        assert rivals(star, 0.32, 1.09) == rivals(star, 0.05, 3.99) == 0
    checks = {
        "too_faint": lambda star: star["magnitude"] >= 8,
        "spoiled": lambda star: rivals(star, 0.05, 4.01) and "spoils it" in star["why"],
        "not_unique": lambda star: rivals(star, 0.32, 1.11) and "taken for it" in star["why"],
    }
    dropped = [star for star in listed(record).values() if star["reason"]]
    assert checks.keys() <= {star["reason"] for star in dropped}
    assert all(star["why"] and checks.get(star["reason"], bool)(star) for star in dropped)


@pytest.mark.parametrize(
    ("name", "place", "reason"),
    [
        ("HIP 14576", "47.042,40.956", "variable"),  # Algol, whose eclipses its scatter hides
        ("HIP 21479", "69.190,-62.077", "variable"),  # R Doradus
        ("HIP 32349", "101.287,-16.716", "too_bright"),  # Sirius
        ("HIP 50583", "154.993,19.841", "double"),  # Algieba, whose companion Gaia lacks
        ("HIP 95947", "292.680,27.960", "spoiled"),  # Albireo
    ],
)
def test_well_known_poor_guides_are_dropped(name, place, reason):
    (record,) = records("stars", "ips", f"--target={place}")
    assert listed(record)[name]["reason"] == reason


def test_v_magnitudes_of_well_known_stars():
    almanac = planner().almanac
    known = {
        91262: 0.03,
        32349: -1.46,
        69673: -0.05,
        80763: 1.06,
        677: 2.06,
        8102: 3.5,
        104214: 5.2,
    }
    found = [almanac.v_mag[almanac.hipparcos == number][0] for number in known]
    assert found == pytest.approx(list(known.values()), abs=0.4)
    assert np.median(abs(np.subtract(found, list(known.values())))) < 0.05


def test_the_filters_follow_the_config_and_a_flights_suspects(tmp_path):
    (usual,) = records("stars", "ips", CRAB, "--roll=-7")
    first, second = guides(usual)[:2]
    suspect = f"version = 1\n[[stars]]\nra_deg = {first['ra_deg']}\ndec_deg = {first['dec_deg']}\n"
    (tmp_path / "suspects.toml").write_text(suspect)
    path = written(tmp_path, config("ips", avoid_stars=tmp_path / "suspects.toml"))
    for change, name, reason in (
        ("most_stars=1", first["name"], "avoided"),
        ("position_error_arcsec=0.001", second["name"], "position"),
        ("magnitudes=2,5", second["name"], "too_faint"),
        ("edge_px=200", second["name"], "edge"),
    ):
        record = json.loads(plan("stars", path, CRAB, "--roll=-7", "--set", change, "--json")[1])
        assert listed(record)[name]["reason"] == reason


def test_the_listed_rolls_give_the_doublets_and_triplets_that_they_promise():
    (best,) = records("stars", "ips", "--target=192.86,27.13", "--set", "magnitudes=2,6.5")
    target = Target("pole", 192.86, 27.13)
    sparse = Planner(config("ips", plan={"magnitudes": (2, 6.5)}), DATE)
    most = 0
    for roll in range(-180, 180, 5):
        fields = sparse.point(target._replace(roll_deg=roll), GuideMode.IDOP).fields
        guided = [field.guide_camera.name for field in fields if field.guides]
        promised = [
            window["cameras"]
            for window in best["rolls"]
            if (roll - window["from_deg"]) % 360 <= (window["to_deg"] - window["from_deg"]) % 360
        ]
        assert promised == [guided] * (len(guided) > 1)
        most = max(most, len(guided))
    assert sum(bool(each["guides"]) for each in best["cameras"].values()) == most > 1


def test_idin_stars_are_bright_and_alone_over_degrees():
    found = records("stars", "ips", "--mode", "idin")
    almanac = planner().almanac
    assert 30 < len(found) < 150
    for record in found[:12]:
        (star,) = record["cameras"]["boresight"]["guides"]
        assert 2 <= star["magnitude"] <= 4 and rivals(star, 6.078, 0.99) == 0
        rays = (
            attitude(record["ra_deg"], record["dec_deg"], 0)
            .inv()
            .apply(almanac.directions[:99_999])
        )
        off_axis, bearing = np.degrees(
            [np.arccos(rays[:, 0].clip(max=1)), np.arctan2(rays[:, 1], rays[:, 2])]
        )
        for star in guides(record)[1:]:
            own = (almanac.directions @ direction(star)).argmax()
            is_rival = (abs(off_axis - 12) < 1.22) & (
                abs((bearing - bearing[own] + 180) % 360 - 180) < 14.623
            )
            assert (is_rival & (almanac.magnitude[:99_999] < almanac.magnitude[own] + 1)).sum() == 1


def test_osp_cal_has_a_bright_and_a_dim_star_in_each_tracker():
    found = records("stars", "ips", "--mode", "osp-cal")
    for record, name in itertools.product(found, TRACKERS):
        bright, dim = record["cameras"][name]["guides"]
        assert dim["magnitude"] - bright["magnitude"] > 0.99
        assert 0.4 <= apart_deg(bright, dim) <= 1.5 and rivals(dim, 0.31, 0.99) == 0


def test_gyro_cal_slews_between_two_stars_and_rolls_a_quarter_turn():
    legs = records("stars", "ips", "--mode", "gyro-cal")[:4]
    a, b, c, d = (attitude(leg["ra_deg"], leg["dec_deg"], leg["roll_deg"]) for leg in legs)
    assert all(leg["kind"] in ("doublet", "triplet") and leg["mode"] == "idop" for leg in legs)
    assert 10 < apart_deg(*legs[:2]) <= 44 and apart_deg(legs[0], legs[3]) == 0
    rolls = [
        (one.inv() * other).as_rotvec(degrees=True)[0] for one, other in ((a, b), (b, c), (c, d))
    ]
    assert np.abs(rolls) == pytest.approx([0, 90, 0], abs=3)


def test_an_instrument_is_put_on_the_target_in_place_of_the_body():
    body, hut = (
        records("stars", "ips", CRAB, "--roll=0", *more)[0] for more in ([], ["--instrument=hut"])
    )
    name = body["cameras"]["boresight"]["guides"][0]["name"]
    shift_px = np.hypot(
        *(listed(body)[name][key] - listed(hut)[name][key] for key in ("x_px", "y_px"))
    )
    assert shift_px == pytest.approx(np.hypot(0.0323, 0.0669) / 2.2 * 512, abs=2.5)


def test_names_stay_text_in_tables_spreadsheets_and_pages(tmp_path):
    with (tmp_path / "targets.csv").open("w", newline="") as file:
        csv.writer(file).writerows([("name", "ra", "dec"), *((name, 83.6, 22) for name in HOSTILE)])
    site = "--site=34,-104,37000", "--start=2026-09-12T10:00", "--hours=1"
    for job, more in (("stars", ()), ("flight", site)):
        outputs = "--csv", tmp_path / "out.csv", "--chart", tmp_path / f"{job}.html"
        status, printed = plan(job, "ips", tmp_path / "targets.csv", *more, *outputs)
        assert status == 0 and HOSTILE[1] in printed and "\x1b" not in printed
        names = {row["target"] for row in csv.DictReader((tmp_path / "out.csv").open(newline=""))}
        assert names == {f"'{HOSTILE[0]}", *HOSTILE[1:]}
    with browser_page() as page:
        for job, pictures in (("stars", 3), ("flight", 1)):
            page.set_content((tmp_path / f"{job}.html").read_text())
            assert page.evaluate("window.hit") is None and HOSTILE[1] in page.inner_text("body")
            assert (
                page.evaluate("[...document.images].filter(i => i.naturalWidth).length") == pictures
            )


def test_no_guide_stars_is_no_answer():
    status, printed = plan("stars", "ips", CRAB, "--set", "magnitudes=-5,-4")
    assert status == 1 and "no guide stars" in printed


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["ips"], "give a list of targets"),
        (["tracker", CRAB], "no camera"),
        (["ips", "absent.csv"], "No such file"),
        (["ips", "--target=Crab"], "as in 83.63,22.01"),
        (["ips", "--target=83.6,22.0,5.0"], "give a right ascension and a declination"),
        (["ips", CRAB, "--roll=nan"], "--roll must be"),
        (["ips", CRAB, "--instrument=hst"], "it has hut"),
        (["ips", CRAB, "--set", "magnitude=3"], "Did you mean magnitudes"),
        (["ips", CRAB, "--set", "magnitudes=8,2"], "lower limit first"),
        (["ips", CRAB, "--date=tomorrow"], "--date 'tomorrow' is not"),
        (["ips", CRAB, "--load-equinox=B1875"], "not an equinox"),
        (["ips", CRAB, "-o", "load.json"], "should end in .toml or .txt"),
        (["ips", CRAB, "--csv", "nowhere/a.csv"], "there is no folder"),
        (["ips", "--mode=idin", "--roll=3"], "chooses its own rolls"),
    ],
)
def test_bad_input_names_its_cause(arguments, cause):
    assert cause in refusal("plan", "stars", *arguments)


def test_no_output_replaces_the_list_or_a_file_that_is_not_a_load(tmp_path):
    targets, other = tmp_path / "targets.txt", tmp_path / "gondola.toml"
    targets.write_text("A 83.6 22.0")
    other.write_text("vehicle = 'mine'")
    assert "is an input" in refusal("plan", "stars", "ips", targets, "-o", targets)
    assert "is not a load" in refusal("plan", "stars", "ips", targets, "-o", other)
    assert (targets.read_text(), other.read_text()) == ("A 83.6 22.0", "vehicle = 'mine'")
