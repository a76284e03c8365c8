"""What the tables of all sensors share."""

from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field

from rtattitude.config.toml_file import Table
from rtattitude.config.values import NotNegative, Number, Positive, UnitQuaternion


class SensorConfig(Table):
    topics: ClassVar[tuple[str, ...]]  # the last is what the filter's fixes are counted under

    device: dict[str, Any] | None = None  # for whatever drives the sensor; the service ignores it


class AidingConfig(SensorConfig):
    """What all sensors that correct the attitude have in common."""

    sensor: ClassVar[str]  # its subclass of `AidingSensor`, which is imported on use

    mount: UnitQuaternion = Field(default=[0.0, 0.0, 0.0, 1.0])
    mount_error_deg: Annotated[Positive, Field(le=5)] | None = None
    mount_drift_arcsec_rth: Annotated[NotNegative, Field(le=3_600)] = 10.0
    time_offset_s: Annotated[Number, Field(ge=-100, le=100)] = 0.0
    time_offset_error_s: Annotated[Positive, Field(le=0.1)] | None = None
    stamp_jitter_s: Annotated[NotNegative, Field(le=0.05)] | None = None
    freeze: list[Literal["mount", "time_offset"]] = []
