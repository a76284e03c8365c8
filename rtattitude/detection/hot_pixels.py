"""Learns a sensor's defects in flight: they are the peaks that stay put while the sky moves."""

import numpy as np

from rtattitude.arrays import Floats, Ints, Singles
from rtattitude.detection.peaks import PEAK_SCALE, PEAK_X, PEAK_Y
from rtattitude.geometry import quaternion
from rtattitude.geometry.camera import Lens, carried_all
from rtattitude.geometry.quaternion import Quaternion

_MOVED_PX = 6.0  # by then a star has left the pixel
_HOT_SCORE, _MOST_SCORE = 3, 8


class HotPixels:
    """Each look at a moved sky adds one to a pixel's score if it is a peak, or takes one off."""

    def __init__(self, lens: Lens) -> None:
        self._lens, self._width = lens, int(lens.width_px)
        self._numbers = np.empty(0, np.int64)  # row × width + column
        self._scores = np.empty(0, np.int64)
        self._q_start_from_camera: Quaternion | None = None
        self._looked_ns = 0

    @property
    def places_px(self) -> Floats:
        return self._places(self._numbers[self._scores >= _HOT_SCORE])

    def learn(
        self, peaks: Singles, t_ns: int, q_start_from_camera: Quaternion, drift_px_s: float
    ) -> bool:
        """False if the sky has not moved enough since the last look to show anything.

        Motion of up to `drift_px_s` may be only the gyro's bias, with the stars standing still.
        """
        finest = peaks[peaks[:, PEAK_SCALE] == 1]
        seen = finest[:, PEAK_Y].astype(np.int64) * self._width + finest[:, PEAK_X].astype(np.int64)
        if self._q_start_from_camera is not None:
            now_from_then = quaternion.between(q_start_from_camera, self._q_start_from_camera)
            places = self._places(self._numbers)
            least_px = _MOVED_PX + drift_px_s * abs(t_ns - self._looked_ns) * 1e-9
            moved = (
                np.hypot(*(carried_all(self._lens, now_from_then, places) - places).T) > least_px
            )
            if len(moved) and moved.mean() < 0.5:
                return False
            self._scores += moved * np.where(np.isin(self._numbers, self._around(seen)), 1, -1)
        kept, new = self._scores > 0, np.setdiff1d(seen, self._around(self._numbers))
        self._numbers = np.append(self._numbers[kept], new)
        self._scores = np.append(self._scores[kept].clip(max=_MOST_SCORE), np.ones_like(new))
        self._looked_ns, self._q_start_from_camera = t_ns, q_start_from_camera
        return True

    def _around(self, numbers: Ints) -> Ints:
        """Noise moves a blurred defect's peak by a pixel."""
        return np.add.outer(numbers, [0, -1, 1, -self._width, self._width]).ravel()

    def _places(self, numbers: Ints) -> Floats:
        return np.column_stack([numbers % self._width, numbers // self._width]).astype(np.float64)
