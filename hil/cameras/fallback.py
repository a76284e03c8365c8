"""Keeps a camera to settings that give frames, whatever it says of its limits."""

import math
import time
from typing import NamedTuple

from ..driver import CameraSettings

_SHUN_S = 600.0  # after which an exposure that failed is tried again, as the cause may be another


class Attempt(NamedTuple):
    settings: CameraSettings
    exposure_s: float | None  # as chosen, if that is automatic


class Bracket(NamedTuple):
    """A limit that the camera doesn't state lies between these two exposures."""

    failed_s: float
    proved_s: float
    until_s: float  # on the monotonic clock

    @property
    def limit_s(self) -> float:
        """Halfway, until they are within a factor of 2."""
        ratio = self.failed_s / self.proved_s
        return self.proved_s * (ratio**0.5 if abs(math.log2(ratio)) > 1 else 1.0)


class Fallback:
    def __init__(self) -> None:
        self.stated_s = (0.0, math.inf)  # the camera's own limits on the exposure
        self.trying: Attempt | None = None  # it has been asked for, and has given no frame yet
        self._proved: Attempt | None = None
        self._brackets: dict[bool, Bracket] = {}  # by whether it is the lower limit

    def allowed_s(self, exposure_s: float, is_automatic: bool = False) -> float:
        for is_lower, bracket in self._brackets.items() if is_automatic else ():
            if time.monotonic() < bracket.until_s:
                exposure_s = (max if is_lower else min)(exposure_s, bracket.limit_s)
        return min(max(exposure_s, self.stated_s[0]), self.stated_s[1])

    def succeed(self) -> None:
        if self.trying and (exposure_s := self.trying.exposure_s):
            for is_lower, bracket in self._brackets.items():
                proved_s = (min if is_lower else max)(bracket.proved_s, exposure_s)
                self._brackets[is_lower] = bracket._replace(proved_s=proved_s)
        self._proved, self.trying = self.trying or self._proved, None

    def fail(self) -> tuple[Attempt, Attempt] | None:
        """The attempt that gave no frame, and the last that did, if there are both."""
        (failed, self.trying), proved = (self.trying, None), self._proved
        if not (failed and proved) or failed == proved:
            return None
        if failed.settings is proved.settings and failed.exposure_s and proved.exposure_s:
            bracket = Bracket(failed.exposure_s, proved.exposure_s, time.monotonic() + _SHUN_S)
            self._brackets[failed.exposure_s < proved.exposure_s] = bracket
        return failed, proved
