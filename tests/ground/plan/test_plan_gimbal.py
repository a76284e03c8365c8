"""`plan gimbal`, against the memorandum's equations written out."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtattitude.config.settings import load_config
from rtattitude.formats.stored.loads import read_load
from rtattitude.ground.plan.gimbal_angles import least_travel
from tests.support.live import refusal
from tests.support.plans import direction, plan, records

AXES = ("elevation_deg", "cross_elevation_deg", "roll_deg")
SCHEDULE = """name,ra_deg,dec_deg,pitch,yaw,carrier_roll,roll
A,80.78,28.57,59.888,21.591,111.198,
B,83.63,22.01,59.888,21.591,111.198,
C,88.79,30.40,59.888,21.591,111.198,40
D,74.25,33.17,62.0,20.0,115.0,
"""


def turn(axis, angle_deg):
    """(angle)_axis, which turns the axes."""
    c, s, matrix = np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg)), np.eye(3)
    i, j = (axis + 1) % 3, (axis + 2) % 3
    matrix[[i, i, j, j], [i, j, i, j]] = c, s, -s, c
    return matrix


def by_the_memorandum(carrier, target, guide):
    """Equations 28, 34, 37 and 42 to 45."""
    pitch, yaw, roll = carrier
    to_body = turn(0, roll) @ turn(2, yaw) @ turn(1, pitch)
    x, y, z = to_body @ target
    elevation, cross = np.degrees([np.arctan2(-z, -x), np.arcsin(-y)])
    _, y, z = turn(2, cross) @ turn(1, elevation) @ turn(2, 180) @ to_body @ guide
    phi = np.degrees(np.arccos(-z / np.sqrt(1 - (target @ guide) ** 2)))
    return elevation, cross, 45 + np.sign(y) * phi


@pytest.mark.parametrize("seed", range(12))
def test_the_angles_are_the_memorandums_and_the_inverse_undoes_them(seed):
    rng = np.random.default_rng(seed)
    carrier, ra, dec = rng.uniform(-180, 180, 3), rng.uniform(0, 360), rng.uniform(-75, 75)
    target = {"ra_deg": ra, "dec_deg": dec}
    guide = {
        "ra_deg": (ra + rng.uniform(-12, 12)) % 360,
        "dec_deg": dec + rng.uniform(-12, 12),
    }
    held = f"--carrier={','.join(map(str, carrier))}"
    places = (
        f"--{k}={v['ra_deg']},{v['dec_deg']}" for k, v in (("target", target), ("guide", guide))
    )
    (found,) = records("gimbal", held, *places)
    angles = np.array([found[key] for key in AXES])
    misses = angles - by_the_memorandum(carrier, direction(target), direction(guide))
    assert (misses + 180) % 360 - 180 == pytest.approx(0, abs=1e-5) and abs(angles[2]) <= 180

    (back,) = records("gimbal", held, f"--angles={','.join(map(str, angles))}")
    for key in ("ra_deg", "dec_deg", "sky_roll_deg", "right_tracker_pa_deg"):
        assert back[key] == pytest.approx(found[key], abs=1e-4)


def test_limits_are_reported_and_can_be_set():
    def exceeded(angles, *changes):
        return records("gimbal", "--carrier=0,0,0", f"--angles={angles}", *changes)[0]["exceeds"]

    assert exceeded("100,10,170") == [] and exceeded("110,10,0") == ["cone_deg"]
    assert exceeded("100,10,170", "--set", "gimbal.roll_deg=-90,90") == ["roll_deg"]
    assert "within_limits         no" in plan("gimbal", "--carrier=0,0,0", "--angles=0,90,0")[1]


@given(st.lists(st.lists(st.integers(-180, 180), min_size=1, max_size=4), min_size=1, max_size=5))
def test_no_choice_of_rolls_travels_less(steps):
    choices = [np.array(each, float) for each in steps]
    path = least_travel(choices, [np.ones(len(each)) for each in choices])
    travel = abs(np.diff([each[k] for each, k in zip(choices, path, strict=True)])).sum()
    assert travel == min(abs(np.diff(rolls)).sum() for rolls in itertools.product(*steps))


def test_a_schedule_keeps_given_rolls_has_guides_and_travels_less_than_the_best_rolls(tmp_path):
    (schedule := tmp_path / "schedule.csv").write_text(SCHEDULE)
    steps = records("gimbal", "--schedule", schedule, "--cameras=3", "-o", tmp_path / "load.toml")
    assert [step["cameras_guided"] for step in steps if step["name"] != "C"] == [3, 3, 3]
    assert steps[2]["sky_roll_deg"] == 40 and all(step["within_limits"] for step in steps)
    assert sum(step["travel_deg"] for step in steps) < 20
    assert np.ptp([each["roll_deg"] for each in records("stars", "ips", schedule)]) > 40
    load = read_load(tmp_path / "load.toml", load_config("ips"))
    assert [each.roll_deg for each in load.objectives] == [step["sky_roll_deg"] for step in steps]

    held = records("gimbal", "--schedule", schedule, "--set", "gimbal.roll_deg=-30,-10")
    assert [step["within_limits"] for step in held] == [True, True, False, True]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--carrier=1,2,3"], "give one of"),
        (["--carrier=1,2,3", "--target=80,20"], "either --guide or --roll"),
        (["--target=80,20", "--roll=3"], "give the carrier's attitude"),
        (["--carrier=1,2", "--angles=90,0,0"], "takes the numbers P,Y,R"),
        (["--carrier=1,2,inf", "--angles=90,0,0"], "takes the numbers P,Y,R"),
        (["--carrier=1,2,3", "--target=80,20", "--guide=80,20"], "fixes no roll"),
        (["--carrier=1,2,3", "--target=80,99", "--roll=0"], "from -90 to 90"),
    ],
)
def test_bad_input_names_its_cause(arguments, cause):
    assert cause in refusal("plan", "gimbal", *arguments)
