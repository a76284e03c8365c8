"""As it comes, a u-blox gives no fix above 12 km. These put it in its airborne model."""

import struct
from itertools import accumulate

EVERY_S = 60.0  # they are sent again and again, since a receiver forgets them in a brown-out
_AIRBORNE_1G, _IN_RAM, _DYNMODEL_KEY = 6, 1, 0x2011_0021
_CFG, _NAV5, _VALSET = 0x06, 0x24, 0x8A


def _ubx(number: int, payload: bytes) -> bytes:
    body = struct.pack("<BBH", _CFG, number, len(payload)) + payload
    return b"\xb5\x62" + body + bytes([sum(body) % 256, sum(accumulate(body)) % 256])


# For old receivers, and then for new. Each refuses the other.
ORDERS = (
    _ubx(_NAV5, struct.pack("<HB33x", 1, _AIRBORNE_1G)),
    _ubx(_VALSET, struct.pack("<xB2xIB", _IN_RAM, _DYNMODEL_KEY, _AIRBORNE_1G)),
)
ACKNOWLEDGEMENTS = tuple(f"b56205010200{_CFG:02x}{number:02x}" for number in (_NAV5, _VALSET))
