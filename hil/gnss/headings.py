"""A two-antenna receiver's headings: NMEA's HDT and THS, and u-blox's NAV-RELPOSNED."""

import math
import time
from typing import Any

import numpy as np

from rtattitude.formats.time_scales import utc_ns

from ..driver import GnssHeading

_WEEK_NS, _GPS_EPOCH_NS = 7 * 86_400 * 10**9, 315_964_800 * 10**9
_SAME_BURST_S = 0.4  # after an epoch's first message, in which its heading is due
_EPOCH_HOLDS_S, _RELPOS_HOLDS_S = 5.0, 2.0
_TIMELESS = 5  # a receiver that has sent so many headings and no time never will
_FIXED = 2  # of carrSoln. With a float solution the heading may be degrees off, for minutes.
_LONGEST_BASELINE_CM = 2_000  # a longer one is to a base station, unless it says that it moves


class Headings:
    def __init__(self) -> None:
        self.read: list[GnssHeading] = []
        self._epoch_ns, self._epoch_s, self._has_heading = 0, -math.inf, False
        self._timeless, self._relpos_s = 0, -math.inf

    def note_epoch(self, t_ns: int | None) -> None:
        """With None if the receiver tells the time, and the date is not yet known."""
        self._timeless = 0
        if t_ns is not None and t_ns != self._epoch_ns:
            self._epoch_ns, self._epoch_s, self._has_heading = t_ns, time.monotonic(), False

    def take_sentence(self, sentence: Any) -> None:
        """It has no time. The first after an epoch is of that epoch, and the rest follow on."""
        is_ths, now_s = sentence.msgID == "THS", time.monotonic()
        heading_deg = sentence.headt if is_ths else sentence.headingT
        is_measured = isinstance(heading_deg, int | float) and (not is_ths or sentence.mi == "A")
        if not is_measured or now_s - self._relpos_s < _RELPOS_HOLDS_S:
            return
        if not self._has_heading and now_s - self._epoch_s < _SAME_BURST_S:
            self._epoch_s = now_s
        self._has_heading, self._timeless = True, self._timeless + 1
        if (since_s := now_s - self._epoch_s) < _EPOCH_HOLDS_S:
            self.read.append(GnssHeading(self._epoch_ns + round(since_s * 1e9), heading_deg))
        elif self._timeless > _TIMELESS:
            self.read.append(GnssHeading(time.time_ns(), heading_deg))

    def take_relposned(self, message: Any) -> None:
        """From the moving base to the rover. Its time is of the GPS week."""
        self._relpos_s = time.monotonic()
        is_sound = message.gnssFixOK and message.relPosValid and message.relPosHeadingValid
        is_baseline = message.isMoving or message.relPosLength < _LONGEST_BASELINE_CM
        if not (is_sound and is_baseline and message.carrSoln == _FIXED):
            return
        near_ns, gps_ns = self._epoch_ns or time.time_ns(), _GPS_EPOCH_NS + message.iTOW * 10**6
        gps_ns += round((near_ns - gps_ns) / _WEEK_NS) * _WEEK_NS
        t_ns = utc_ns(np.array([gps_ns]), "GPS").item()
        pitch_deg = math.degrees(
            math.atan2(-message.relPosD, math.hypot(message.relPosN, message.relPosE))
        )
        self.read.append(
            GnssHeading(t_ns, message.relPosHeading, pitch_deg, message.accHeading or None)
        )
