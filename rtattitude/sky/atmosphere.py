"""The U.S. Standard Atmosphere, 1976."""

import math

# Each layer's top, as geopotential height, and its temperature gradient in K/m.
_LAYERS = (
    (11_000.0, -0.0065),
    (20_000.0, 0.0),
    (32_000.0, 0.001),
    (47_000.0, 0.0028),
    (51_000.0, 0.0),
    (71_000.0, -0.0028),
    (84_852.0, -0.002),
    (math.inf, 0.0),
)
_EARTH_RADIUS_M = 6_356_766.0
_HYDROSTATIC_K_M = 0.034163195  # g M / R


def standard_atmosphere(height_m: float) -> tuple[float, float]:
    """The pressure in hPa and the temperature in °C."""
    geopotential_m = _EARTH_RADIUS_M * height_m / (_EARTH_RADIUS_M + height_m)
    base_m, pressure_hpa, kelvin = 0.0, 1013.25, 288.15
    for top_m, gradient in _LAYERS:
        rise_m = min(geopotential_m, top_m) - base_m
        if gradient:
            pressure_hpa *= (1 + gradient * rise_m / kelvin) ** (-_HYDROSTATIC_K_M / gradient)
        else:
            pressure_hpa *= math.exp(-_HYDROSTATIC_K_M * rise_m / kelvin)
        kelvin += gradient * rise_m
        if geopotential_m <= top_m:
            break
        base_m = top_m
    return pressure_hpa, kelvin - 273.15
