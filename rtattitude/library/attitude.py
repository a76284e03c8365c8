"""An attitude, as a program gets it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from rtattitude.arrays import Floats
from rtattitude.bus.packets import AttitudePacket, unpack, validated
from rtattitude.extras import needed


@dataclass(frozen=True, kw_only=True)
class Attitude:
    """The fields of an `attitude` packet. Those that it lacks are None."""

    seq: int
    t_ns: int
    q: list[float]
    cov_rad2: list[float]
    rate_rad_s: list[float]
    bias_rad_s: list[float]
    mode: str
    resets: int
    ra_deg: float
    dec_deg: float
    roll_deg: float
    az_deg: float | None = None
    el_deg: float | None = None
    sun_angle_deg: float | None = None
    aiding: list[str] | None = None
    gyro_flags: list[str] | None = None

    @property
    def covariance_rad2(self) -> Floats:
        """3 × 3, about the body's axes."""
        return np.reshape(self.cov_rad2, (3, 3))

    def as_rotation(self) -> Rotation:
        """It turns body vectors into ICRS axes."""
        return Rotation.from_quat(self.q)

    def as_sky_coord(self) -> Any:
        """astropy's: the catalogue position of what is seen along +X."""
        sky_coord = needed("astropy.coordinates", "as_sky_coord").SkyCoord
        seconds, rest_ns = divmod(self.t_ns, 10**9)
        time = needed("astropy.time").Time(seconds, rest_ns * 1e-9, format="unix")
        return sky_coord(self.ra_deg, self.dec_deg, unit="deg", frame="icrs", obstime=time)


def attitude_of(payload: bytes) -> Attitude:
    """Raises InputError if it is none. Its numbers are kept to the bit."""
    fields = unpack(payload, AttitudePacket.most_bytes)
    return Attitude(**dict(validated(AttitudePacket, fields)) | {"q": fields["q"]})
