"""Chooses the next exposure: as long as the sky's brightness and the stars' motion allow."""

import numpy as np

from rtattitude.arrays import Array

from ..driver import CameraSettings

_LEAST_CHANGE = 1.15  # a camera may lose frames at each change, so small ones are not made
_MOST_CHANGE = 8.0
_SATURATED = 0.97


def next_exposure_s(
    settings: CameraSettings, exposure_s: float, counts: Array, full_scale: int, speed_px_s: float
) -> float:
    """The sky is judged by its bright side, which the Moon or a lit edge alone doesn't reach."""
    step = max(min(counts.shape) // 64, 1)
    level = float(np.percentile(counts[::step, ::step], 90)) / full_scale
    change = 1 / _MOST_CHANGE if level > _SATURATED else settings.sky_level / max(level, 1e-6)
    wanted_s = min(exposure_s * min(change, _MOST_CHANGE), settings.max_exposure_s)
    if speed_px_s > 0:
        wanted_s = min(wanted_s, settings.max_streak_px / speed_px_s)
    wanted_s = max(wanted_s, settings.min_exposure_s)
    is_near = 1 / _LEAST_CHANGE < wanted_s / exposure_s < _LEAST_CHANGE
    is_allowed = settings.min_exposure_s <= exposure_s <= settings.max_exposure_s
    return exposure_s if is_near and is_allowed else wanted_s
