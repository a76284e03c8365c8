"""The faults that a scenario can have. docs/faults.md says what each does, and what follows."""

import math
from typing import Annotated, ClassVar, Literal

from pydantic import Field

from rtattitude.arrays import Array, Floats
from rtattitude.config.toml_file import Table
from rtattitude.config.values import Flag, NotNegative, Number, Positive, Text, Whole

COARSE_TABLES = "sun_sensors", "headings", "accelerometers", "magnetometers", "earth_sensors"
SENSOR_TABLES = "cameras", "gyros", "trackers", "gps", *COARSE_TABLES, "joints"

Share = Annotated[Number, Field(ge=0, le=1)]
Axis = Annotated[Whole, Field(ge=0)]
Metres = Annotated[Number, Field(ge=-1e7, le=1e7)]


class Spell(Table):
    kind: str
    start_s: NotNegative = 0.0
    duration_s: Positive | None = None

    @property
    def end_s(self) -> float:
        return self.start_s + (self.duration_s or math.inf)

    def holds_at(self, t_s: float) -> bool:
        return self.start_s <= t_s < self.end_s

    def holds_in(self, t_s: Floats) -> Array:
        return (t_s >= self.start_s) & (t_s < self.end_s)


class SensorFault(Spell):
    tables: ClassVar[tuple[str, ...]] = SENSOR_TABLES
    sensor: Text | None = None

    def strikes(self, table: str, name: str) -> bool:
        return table in self.tables and self.sensor in (None, name, table, f"{table}.{name}")


class PacketFault(SensorFault):
    kind: Literal[
        "lost",
        "duplicated",
        "reordered",
        "truncated",
        "random_bytes",
        "nan",
        "wrong_type",
        "wrong_size",
        "newer_version",
        "unknown_sensor",
    ]
    share: Share = 1.0


class Silence(SensorFault):
    kind: Literal["dead", "reboot"]


class BadTime(SensorFault):
    kind: Literal["bad_stamp", "clock_step"]
    by_s: Annotated[Number, Field(ge=-1.5e9, le=1.5e9)]


class Blind(SensorFault):
    tables = ("cameras",)
    kind: Literal["blind"]


class Frozen(SensorFault):
    tables = ("cameras", "trackers", *COARSE_TABLES, "joints")
    kind: Literal["frozen"]


class Flood(SensorFault):
    tables = ("cameras",)
    kind: Literal["flood"]
    factor: Annotated[Whole, Field(ge=2, le=1_000)] = 10


class AxisFault(SensorFault):
    tables = ("gyros",)
    axis: Axis = 0


class BiasStep(AxisFault):
    kind: Literal["bias_step"]
    by_deg_h: Annotated[Number, Field(ge=-1e7, le=1e7)]


class Glitches(AxisFault):
    kind: Literal["glitches"]
    size_deg_s: Annotated[Number, Field(ge=-5e4, le=5e4)] = 20.0
    every_s: Positive = 1.0


class Stuck(AxisFault):
    kind: Literal["stuck"]
    at_deg_s: Annotated[Number, Field(ge=-5e4, le=5e4)] | None = None


class Lie(SensorFault):
    tables = ("trackers", *COARSE_TABLES, "joints")
    kind: Literal["lie"]
    by_deg: Annotated[Number, Field(ge=0, le=180)] = 1.0
    steady: Flag = True


class Magnet(SensorFault):
    """With a period, it is a motor's."""

    tables = ("magnetometers",)
    kind: Literal["magnet"]
    by_nt: Annotated[Number, Field(ge=0, le=1e7)] = 5_000.0
    period_s: Positive | None = None


class Glints(SensorFault):
    tables = ("sun_sensors",)
    kind: Literal["glints"]
    share: Share = 0.1


class GpsJump(SensorFault):
    tables = ("gps",)
    kind: Literal["gps_jump"]
    north_m: Metres = 0.0
    east_m: Metres = 0.0
    up_m: Metres = 0.0


class WrongAttitude(Spell):
    kind: Literal["wrong_attitude"]
    by_deg: Annotated[Number, Field(ge=0, le=180)] = 30.0
    sigma_deg: Annotated[Number, Field(ge=1e-6, le=90)] = 0.01


class BrokerFault(Spell):
    kind: Literal["broker_down", "stalled_subscriber"]


Fault = Annotated[
    PacketFault
    | Silence
    | BadTime
    | Blind
    | Frozen
    | Flood
    | BiasStep
    | Glitches
    | Stuck
    | Lie
    | Magnet
    | Glints
    | GpsJump
    | WrongAttitude
    | BrokerFault,
    Field(discriminator="kind"),
]
