"""The last half hour of the figures that the page draws, in a table of fixed size."""

import time

import numpy as np

from rtattitude.arrays import Floats
from rtattitude.bus.calibration import InnovationPacket
from rtattitude.config.settings import Config
from rtattitude.ground.monitor import pointing, scene
from rtattitude.ground.monitor.latest import LatestValues

ROWS_PER_S, _KEPT_S = 4, 1_800
_INNOVATION_HOLDS_S = 1.0


def _axes(name: str) -> list[str]:
    return [f"{name}_{axis}" for axis in "xyz"]


_COLUMNS = [
    *("time", "ra", "dec", "found", "matched", "star_noise", "innovation", "latency", "lag"),
    *(column for name in ("rate", "sigma", "bias", "error", "band") for column in _axes(name)),
]


class ChartHistory:
    def __init__(self, config: Config) -> None:
        self.columns = [*_COLUMNS, *(each for name in config.aiding for each in _axes(name))]
        self._rows = np.full((ROWS_PER_S * _KEPT_S, len(self.columns)), np.nan)
        self.count = 0

    def sample(self, latest: LatestValues) -> None:
        """What is not live is left out, so a chart shows a gap and not a level line."""
        values = {"time": time.time(), **_figures(latest), **_innovations(latest)}
        self._rows[self.count % len(self._rows)] = [values.get(name) for name in self.columns]
        self.count += 1

    def since(self, count: int) -> Floats:
        numbers = np.arange(max(count, self.count - len(self._rows)), self.count)
        return self._rows[numbers % len(self._rows)]


def _innovations(latest: LatestValues) -> dict[str, float]:
    """Each aiding sensor's, in sigmas."""
    values: dict[str, float] = {}
    for name, topic in zip(latest.config.aiding, latest.config.innovation_topics, strict=True):
        if latest.is_live(topic, _INNOVATION_HOLDS_S) and (
            last := latest.read(InnovationPacket, topic)
        ):
            parts = zip(_axes(name), last.residual, last.sigma, strict=False)
            values |= {column: residual / sigma for column, residual, sigma in parts if sigma}
    return values


def _figures(latest: LatestValues) -> dict[str, float | None]:
    values: dict[str, float | None] = {}
    if attitude := scene.live_attitude(latest):
        values |= {"ra": attitude.ra_deg, "dec": attitude.dec_deg}
        values |= zip(_axes("rate"), np.degrees(attitude.rate_rad_s), strict=False)
        values |= zip(_axes("bias"), np.degrees(attitude.bias_rad_s) * 3600, strict=False)
        values |= zip(_axes("sigma"), pointing.body_sigmas_arcsec(attitude), strict=True)
        latency_s = pointing.latency_s(latest, attitude)
        if compared := pointing.against_truth(latest):
            values |= zip(_axes("error"), compared[0], strict=True)
            values |= zip(_axes("band"), 3 * compared[1], strict=True)
            latency_s = compared[2]
        values["latency"] = None if latency_s is None else 1000 * latency_s
    healths = scene.live_healths(latest)
    if lags_s := [
        health.lag_s for health in healths.values() if health.lag_s is not None and health.rate_hz
    ]:
        values["lag"] = 1000 * max(lags_s)
    if cameras := scene.live_cameras(latest).values():
        values["found"] = sum(each.stars for each in cameras)
        values["matched"] = sum(each.matched for each in cameras)
        values["star_noise"] = max(
            (each.star_noise_px for each in cameras if each.star_noise_px and each.matched),
            default=None,
        )
    if attitude and (quality := scene.live_quality(latest)) and "innovation" in quality.indicators:
        values["innovation"] = quality.indicators["innovation"].value
    return values
