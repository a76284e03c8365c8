"""Flights with coarse sensors."""

from tests.support.flights import STAR_LISTS, config, scenario

TABLES = {
    "sun_sensors": "sun",
    "headings": "antennas",
    "accelerometers": "level",
    "magnetometers": "mag",
    "earth_sensors": "limb",
}
NAMES = [f"{table}/{name}" for table, name in TABLES.items()]
BY_DAY = {"start": "2026-09-12T16:00:00Z"}
# Near McMurdo, in its summer. The level part of the field is a fifth of the whole.
ANTARCTICA = {"start": "2026-12-20T20:00:00Z", "flight": {"lat_deg": -77.86, "lon_deg": 167.2}}
PLAIN = {
    "sun_sensors": None,
    "headings": None,
}  # what is left is a magnetometer and an inclinometer
NO_CAMERA = {"cameras": None}


def on_the_joint(**each):
    return {table: {name: {"on": "elevation", **each}} for table, name in TABLES.items()}


EACH_KIND = on_the_joint() | {"joints": {"elevation": {"axis": [0, -1, 0]}}}


def float_with_all(*changes, **more):
    """The scenario and the config of `float`, by day and with one coarse sensor of each kind."""
    return scenario("float", STAR_LISTS, BY_DAY, EACH_KIND, *changes, **more), config(**EACH_KIND)


def stars_between(start_s, end_s=None):
    """The faults that leave a camera only that time."""
    before = [{"kind": "dead", "sensor": "cameras", "duration_s": start_s}] * (start_s > 0)
    return before + [{"kind": "dead", "sensor": "cameras", "start_s": end_s}] * bool(end_s)


def aloft(duration_s, *changes, faults=(), **more):
    """The scenario and the config of `ascent`, already at float. The changes are to both,
    and the rest to the scenario.
    """
    short = {"flight": {"ascent": None}, "duration_s": duration_s, "faults": list(faults)}
    both = {key: value for each in changes for key, value in each.items()}
    return scenario("ascent", short, both, **more), config("ascent", **both)
