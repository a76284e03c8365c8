"""Fits a device's clock or counter to the computer's clock.

Data can arrive late by any amount, and never early. So the line that matters is not the mean
through the arrivals but the one beneath them all (Moon, Skelly and Towsley 1999).
"""

from collections import deque

from rtattitude.mekf import tuning


class ClockFit:
    """`ticks` are the device's; times are the computer's, in seconds."""

    def __init__(self, nominal_tick_s: float) -> None:
        self._points: deque[tuple[float, float]] = deque()
        self._bucket_s = 0.0
        self.tick_s, self._anchor = nominal_tick_s, (0.0, 0.0)
        self.measured_tick_s: float | None = None

    @property
    def span_s(self) -> float:
        return self._points[-1][1] - self._points[0][1] if self._points else 0.0

    def time_of(self, ticks: float) -> float:
        return self._anchor[1] + (ticks - self._anchor[0]) * self.tick_s

    def add(self, ticks: float, arrived_s: float) -> bool:
        """True if the line has been fitted anew. It keeps its slope until `adopt`."""
        points, late_s = self._points, arrived_s - self.time_of(ticks)
        if not points or late_s < 0:
            self._anchor = ticks, arrived_s
        if points and arrived_s - self._bucket_s < tuning.ARRIVAL_BUCKET:
            if (
                len(points) > 1
                and arrived_s - points[-1][1] < (ticks - points[-1][0]) * self.tick_s
            ):
                points[-1] = ticks, arrived_s
            return False
        self._bucket_s = arrived_s
        points.append((ticks, arrived_s))
        while arrived_s - points[0][1] > tuning.CLOCK_MEMORY and len(points) > 20:
            points.popleft()
        if self.span_s >= tuning.LEAST_CLOCK_SPAN and ticks > points[0][0]:
            self.measured_tick_s = self._lowest_slope()
        return True

    def adopt(self, tick_s: float) -> None:
        """Lay a line of this slope beneath the arrivals."""
        self.tick_s = tick_s
        self._anchor = min(self._points, key=lambda point: point[1] - point[0] * tick_s)

    def forget_since(self, since_s: float) -> None:
        while len(self._points) > 1 and self._points[-1][1] >= since_s:
            self._points.pop()
        self._bucket_s = 0.0

    def _lowest_slope(self) -> float:
        """That of the lower convex hull at the middle, which is the line closest to them all."""
        hull: list[tuple[float, float]] = []
        for x, y in self._points:
            while len(hull) > 1:
                (x0, y0), (x1, y1) = hull[-2:]
                if (y1 - y0) * (x - x0) < (y - y0) * (x1 - x0):
                    break
                hull.pop()
            if not hull or x > hull[-1][0]:
                hull.append((x, y))
        middle = (hull[0][0] + hull[-1][0]) / 2
        after = next(k for k, (x, _) in enumerate(hull) if x > middle)
        (x0, y0), (x1, y1) = hull[after - 1], hull[after]
        return (y1 - y0) / (x1 - x0)
