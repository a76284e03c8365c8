"""The columns of a history, and what its writers have in common."""

from typing import NamedTuple, Protocol

from rtattitude.arrays import Array

# Columns by name. `t_ns` and `flags` are integers; the rest are floats, and NaN where unknown.
Rows = dict[str, Array]

VERSION = 1
Q = ("qx", "qy", "qz", "qw")
SIGMAS = ("sigma_x_arcsec", "sigma_y_arcsec", "sigma_z_arcsec")
BIAS = ("bias_x_deg_h", "bias_y_deg_h", "bias_z_deg_h")
BIAS_SIGMA = ("bias_sigma_x_deg_h", "bias_sigma_y_deg_h", "bias_sigma_z_deg_h")
PLACE = ("lat_deg", "lon_deg", "height_m")
P_VALUES = ("p_x", "p_y", "p_z", "p_combined")
DRIFT = ("dy_mm", "dz_mm", "dtheta_deg")
DRIFT_SIGMA = ("dy_sigma_mm", "dz_sigma_mm", "dtheta_sigma_deg")


class About(NamedTuple):
    vehicle: str
    frame: str | None  # None for the body
    method: str
    is_of_events: bool  # its times are the user's, in the user's order


class Writer(Protocol):
    def add(self, rows: Rows) -> None:
        """All have the same columns, and there is at least one row."""

    def finish(self) -> None: ...


def plain_ascii(text: str) -> str:
    return "".join(each if " " <= each <= "~" else "?" for each in text)
