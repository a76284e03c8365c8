"""Constants of the Earth, and the units that go with them."""

EARTH_RADIUS_M = 6_371e3  # the mean
STANDARD_GRAVITY_M_S2 = 9.80665
GAUSS_NT = 1e5
