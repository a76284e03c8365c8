"""Constants of the Earth, and the units that go with them."""

EARTH_RADIUS_M = 6_371e3  # the mean
STANDARD_GRAVITY_M_S2 = 9.80665
GAUSS_NT = 1e5

# ERFA's ephemeris holds from 1900 to 2100.
EARLIEST_NS, LATEST_NS = -2_208_900_000 * 10**9, 4_102_444_800 * 10**9
