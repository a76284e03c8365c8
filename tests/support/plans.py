"""`rtattitude plan` in this process, and flights of the IPS's trackers with loads."""

import io
import json
from contextlib import redirect_stdout
from datetime import UTC, datetime
from functools import cache

import erfa
import numpy as np
from rtattitude.sim.simulation import Simulation
from scipy.spatial.transform import Rotation

from rtattitude.cli.commands import build_app
from rtattitude.config.loads import Aim, Guide
from rtattitude.config.settings import load_config
from rtattitude.formats.tables.target_list import Target
from rtattitude.ground.plan.stars.job import Planner
from rtattitude.ground.plan.stars.selection import GuideMode
from tests.support.flights import message, scenario

DATE = datetime(2026, 9, 12, tzinfo=UTC)
TRACKERS = ("boresight", "right", "left")


@cache
def planner(name="ips", instrument=None):
    return Planner(load_config(name), DATE, instrument)


def plan(*arguments):
    """The exit status, and what was printed."""
    if arguments[0] == "stars" or "--schedule" in arguments:
        arguments += ("--date", DATE.isoformat()) * ("--date" not in arguments)
    with redirect_stdout(printed := io.StringIO()):
        status = build_app()(["plan", *map(str, arguments)], standalone_mode=False)
    return status or 0, printed.getvalue()


def records(*arguments):
    status, printed = plan(*arguments, "--json")
    assert status == 0
    return list(map(json.loads, printed.splitlines()))


def direction(place):
    return erfa.s2c(np.radians(place["ra_deg"]), np.radians(place["dec_deg"]))


def apart_deg(one, other):
    return np.degrees(erfa.sepp(direction(one), direction(other)))


def held(seed, duration_s=10.0, most_stars=1, **changes):
    """On a random field."""
    rng = np.random.default_rng(seed)
    trackers = {name: {"most_stars": most_stars} for name in TRACKERS}
    place = {
        "lat_deg": np.degrees(np.arcsin(rng.uniform(-1, 1))),
        "lon_deg": rng.uniform(-180, 180),
        "az_deg": rng.uniform(0, 360),
        "legs": [{"kind": "hold", "duration_s": 600.0}],
    }
    return scenario(
        "ips", {"flight": place, "cameras": trackers}, changes, seed=seed, duration_s=duration_s
    )


def pointing_for(flight, off_deg, turn=None):
    """Planned for an attitude that is so far from the flight's own, about a random axis."""
    axis = np.random.default_rng(flight.seed + 1).standard_normal(3) if turn is None else turn
    error = Rotation.from_rotvec(axis / np.linalg.norm(axis) * off_deg, degrees=True)
    truth = Simulation(flight).flight.icrs_from_body(np.array([1.0]))[0]
    ra, down, roll = (truth * error).as_euler("ZYX", degrees=True).tolist()
    return planner().point(Target("test", ra % 360, -down, roll), GuideMode.IDOP)


def load_order(pointing, **changes):
    load = planner().load_of([pointing])
    objective = load.objectives[0]
    fields = objective.model_dump(include=set(Aim.model_fields), exclude_none=True)
    stars = [each.model_dump(include=set(Guide.model_fields)) for each in objective.stars]
    fields |= {"do": "load", "id": 1, "epoch_year": load.epoch_year, "stars": stars}
    return message("command", **fields | changes)
