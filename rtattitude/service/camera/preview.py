"""A small picture of a frame, and its stars' fates, for whoever is watching."""

import io

import numpy as np
from PIL import Image

from rtattitude.arrays import Array, Floats
from rtattitude.bus.operations import NamedPacket, PreviewPacket
from rtattitude.detection.frame_summary import shrunk, summarise_frame
from rtattitude.detection.stars import X, Y
from rtattitude.navigation.outcome import Outcome
from rtattitude.sensors.camera.fix import StarFix
from rtattitude.service.camera.frames import Frame
from rtattitude.starid.pose import PAIR_DETECTION

FOUND, MATCHED, REJECTED = range(3)

_WIDEST_PX = 640
_STRETCH = (255 * np.arcsinh(np.arange(256) / 60) / np.arcsinh(255 / 60)).astype(np.uint8)
_STEPS_PER_SIGMA = 8
_NEAR_PX = 3.0


class EachSecond:
    """Picks the first frame of each second of packet time. So two actors pick the same ones."""

    _second: int | None = None

    def picks(self, t_ns: int) -> bool:
        before, self._second = self._second, t_ns // 10**9
        return before != self._second


def preview_of(frame: Frame, star_width_px: float | None) -> PreviewPacket:
    pixels, summary = frame.pixels, summarise_frame(frame.pixels)
    small = shrunk(pixels.array, -(-max(pixels.width, pixels.height) // _WIDEST_PX))
    sigma = max(summary.noise / pixels.unit, pixels.least_noise, 1e-6)
    steps = (small.astype(np.float32) - summary.sky / pixels.unit) * (_STEPS_PER_SIGMA / sigma)
    file = io.BytesIO()
    Image.fromarray(_STRETCH[steps.clip(0, len(_STRETCH) - 1).astype(np.intp)]).save(
        file, "jpeg", quality=60
    )
    return PreviewPacket(
        t_ns=frame.t_ns,
        exposure_s=frame.exposure_s,
        window_px=(*frame.origin_px, pixels.width, pixels.height),
        image=file.getvalue(),
        sky=summary.sky,
        noise=summary.noise,
        saturated=summary.saturated,
        star_width_px=star_width_px,
    )


def named(fix: StarFix, outcome: Outcome) -> NamedPacket:
    fates = np.full(len(fix.reading), FOUND)
    if outcome.state and outcome.verdict.is_good and len(fix.reading):
        # A catalogue star is there, and yet this detection was left out of the fit.
        sky = fix.observer.sky_at(fix.t_ns)
        expected = fix.camera.forecast(outcome.state, sky, at_exposure=True).places_px
        fates[_is_near(fix.reading, expected)] = REJECTED
    if outcome.pairs is not None:
        fates[outcome.pairs[:, PAIR_DETECTION].astype(int)] = (
            MATCHED if outcome.verdict.is_good else REJECTED
        )
    x_px, y_px = fix.reading[:, X : Y + 1].round(1).T.tolist()
    return NamedPacket(t_ns=fix.stamp_ns, x_px=x_px, y_px=y_px, fates=fates.tolist())


def _is_near(stars: Floats, places_px: Floats) -> Array:
    across, down = (np.abs(stars[:, axis, None] - places_px[:, axis]) for axis in (X, Y))
    return np.asarray((np.maximum(across, down) < _NEAR_PX).any(axis=1))
