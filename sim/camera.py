"""A star camera that sends frames, or the centroids that it has found itself."""

import math
from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np
from scipy.spatial import cKDTree

from rtattitude.arrays import Array, Floats
from rtattitude.bus.packets import FramePacket, Message, StarsPacket

from .faults import Flood
from .flight import TrueMotion
from .rng import stream
from .scenario import Scenario
from .sensor_chip import SensorChip
from .starlight import Starlight
from .timing import Due, sensor_stamp_ns, ticks

_LISTED_SNR = 6.0


class SimulatedCamera:
    def __init__(self, scenario: Scenario, name: str, flight: TrueMotion) -> None:
        self._scenario, self._name, self._truth = scenario, name, scenario.cameras[name]
        self._faults = scenario.faults_of("cameras", name)
        covers = [fault for fault in self._faults if fault.kind == "blind"]
        shake_hz = max((line.frequency_hz for line in scenario.flight.vibration), default=0.0)
        rng = stream(scenario.seed, name, "colours")
        self.light = Starlight(self._truth, flight, rng, covers, shake_hz)

    def packets(self) -> Iterator[Due]:
        truth = self._truth
        make = self._frame_packet if truth.output == "frames" else self._stars_packet
        for seq, t_s in self.exposures():
            readout_s = abs(truth.line_time_s) * truth.height_px
            yield Due(
                t_s + (truth.exposure_s + readout_s) / 2 + truth.latency_s, partial(make, seq, t_s)
            )

    def exposures(self) -> Iterator[tuple[int, float]]:
        return enumerate(self._times_s())

    def _times_s(self) -> Iterator[float]:
        truth, floods = self._truth, [each for each in self._faults if isinstance(each, Flood)]
        for _, t_s in ticks(truth.rate_hz, truth.exposure_s / 2, self._scenario.duration_s):
            factor = max((flood.factor for flood in floods if flood.holds_at(t_s)), default=1)
            yield from (round(t_s + k / factor / truth.rate_hz, 9) for k in range(factor))

    def image(self, seq: int, t_s: float) -> Array:
        return self._chip.read_out(t_s, stream(self._scenario.seed, self._name, "frame", seq))

    @cached_property
    def _chip(self) -> SensorChip:
        return SensorChip(self._truth, self.light, stream(self._scenario.seed, self._name, "chip"))

    def _frame_packet(self, seq: int, t_s: float) -> Message:
        truth = self._truth
        return FramePacket(
            seq=seq,
            t_ns=sensor_stamp_ns(self._scenario, self._name, truth, seq, t_s),
            exposure_s=truth.exposure_s,
            width_px=truth.width_px,
            height_px=truth.height_px,
            dtype="u8" if truth.bits == 8 else "u16",
            pixels=self.image(seq, t_s).tobytes(),
        ).on(f"frame/{self._name}")

    def _stars_packet(self, seq: int, t_s: float) -> Message:
        """Centroids with the noise of a good star finder, but no pixels behind them."""
        truth, rng = self._truth, stream(self._scenario.seed, self._name, "stars", seq)
        width2 = self.light.psf_sigma_px**2 + 1 / 12
        sky_e = self.light.sky_noise_e * math.sqrt(4 * math.pi * width2)
        exposure = self.light.expose(t_s, 2 * sky_e)
        places = np.column_stack([exposure.x_px.mean(axis=1), exposure.y_px.mean(axis=1)])
        places, electrons = _merged(places, exposure.electrons, truth.psf_fwhm_px)

        sigma_px = np.sqrt(width2 * (electrons + 2 * sky_e**2)) / electrons
        places += sigma_px[:, None] * rng.standard_normal(places.shape)
        electrons += np.sqrt(electrons + sky_e**2) * rng.standard_normal(len(electrons))
        found = (places > 1).all(axis=1) & (places < (truth.width_px - 2, truth.height_px - 2)).all(
            1
        )
        found &= electrons > _LISTED_SNR * sky_e
        if truth.most_stars:
            found[np.argsort(-electrons * found)[truth.most_stars :]] = False
        return StarsPacket(
            seq=seq,
            t_ns=sensor_stamp_ns(self._scenario, self._name, truth, seq, t_s),
            exposure_s=truth.exposure_s,
            x_px=places[found, 0].tolist(),
            y_px=places[found, 1].tolist(),
            flux=electrons[found].tolist(),
            sigma_px=sigma_px[found].tolist(),
        ).on(f"stars/{self._name}")


def _merged(places: Floats, electrons: Floats, within_px: float) -> tuple[Floats, Floats]:
    """Stars too close to tell apart become one, at their centre of light."""
    host = np.arange(len(places))
    for first, second in sorted(cKDTree(places).query_pairs(within_px)):
        host[second] = host[first]
    total = np.bincount(host, electrons, len(places)).astype(np.float64)
    sums = np.column_stack([np.bincount(host, electrons * axis, len(places)) for axis in places.T])
    return sums[total > 0] / total[total > 0, None], total[total > 0]
