"""Between what the filter has learned and a checkpoint."""

import logging
from collections.abc import Iterable
from typing import Any

import numpy as np

from rtattitude.config.settings import Config
from rtattitude.formats.stored.checkpoint import (
    AidingRecord,
    Checkpoint,
    GyroRecord,
    StoredGaussian,
)
from rtattitude.mekf.state import Gaussian
from rtattitude.navigation.navigator import Mode, Navigator
from rtattitude.sensors.aiding import SensorCalibration
from rtattitude.sensors.camera.noise import StarNoise
from rtattitude.sensors.gyro.bank import GyroBank

# A record is void once any of these has been changed in the config, or the body has.
_GYRO_SETUP = {"axes", "rad_per_count", "scale_positive", "scale_negative", "freeze"}
_AIDING_SETUP = {"width_px", "height_px", "fov_deg", "k1", "mirrored", "lens"}
_AIDING_SETUP |= {"mount", "time_offset_s", "freeze"}
# The noise that was learned counts for this many frames, so a change of focus soon outweighs it.
_NOISE_WEIGHT = 10

log = logging.getLogger(__name__)


class Checkpointer:
    def __init__(self, config: Config, navigator: Navigator, bank: GyroBank) -> None:
        self._config, self._navigator, self._bank = config, navigator, bank
        self._aiding: dict[str, AidingRecord] = {}
        first, settings = next(iter(config.aiding.items()))
        self._setups: dict[str, dict[str, Any]] = {
            name: each.model_dump(mode="json", include=keys, exclude_none=True)
            | {"body": [first, *settings.mount]}
            for keys, sensors in (
                (_GYRO_SETUP, {f"gyros.{name}": each for name, each in config.gyros.items()}),
                (_AIDING_SETUP, config.aiding),
            )
            for name, each in sensors.items()
        }

    def restore(self, checkpoint: Checkpoint) -> None:
        """The bias is only a starting value, as the gyro may have been switched off meanwhile."""
        for name, unit in zip(self._config.gyros, self._bank.units, strict=True):
            gyro = checkpoint.gyros.get(name)
            if gyro and self._still_holds(gyro.setup, f"gyros.{name}"):
                dropped = np.isin(np.arange(unit.gyro.channels), gyro.dropped_axes)
                unit.bias_rad_s, unit.matrix = gyro.bias_rad_s, _known(gyro.matrix, 9)
                unit.drop(dropped if unit.gyro.spans(~dropped) else unit.dropped)
        fusion = self._navigator.fusion
        for seat, full_name in zip(fusion.seats, self._config.aiding, strict=True):
            table, _, name = full_name.partition(".")
            record = getattr(checkpoint, table).get(name)
            if not (record and self._still_holds(record.setup, full_name)):
                continue
            if states := _known(record.states, len(seat.states)):
                weights = _NOISE_WEIGHT, _NOISE_WEIGHT
                noise = StarNoise(record.white_factor, record.repeating_px2, *weights)
                self._aiding[full_name], fusion.learned[seat.rank] = (
                    record,
                    SensorCalibration(states, noise),
                )

    def learn(self) -> None:
        state = self._navigator.state
        if state is None or self._navigator.mode not in (Mode.TRACKING, Mode.STARS_ONLY):
            return
        if self._bank.units:
            self._bank.remember(state)
        for seat, name in zip(self._navigator.fusion.seats, self._config.aiding, strict=True):
            if learned := seat.learned_in(state):
                self._aiding[name] = AidingRecord(
                    setup=self._setups[name],
                    states=_estimate(learned.states),
                    white_factor=learned.star_noise.white,
                    repeating_px2=learned.star_noise.repeating_px2,
                )

    def checkpoint(self, disabled: Iterable[str]) -> Checkpoint:
        gyros = {
            name: GyroRecord(
                setup=self._setups[f"gyros.{name}"],
                bias_rad_s=unit.bias_rad_s,
                dropped_axes=np.flatnonzero(unit.dropped).tolist(),
                matrix=_estimate(unit.matrix) if unit.matrix else None,
            )
            for name, unit in zip(self._config.gyros, self._bank.units, strict=True)
        }
        return Checkpoint(
            vehicle=self._config.vehicle,
            resets=self._navigator.resets,
            disabled=sorted(disabled),
            gyros=gyros,
            cameras=self._records_of("cameras."),
            trackers=self._records_of("trackers."),
        )

    def _records_of(self, start: str) -> dict[str, AidingRecord]:
        records = self._aiding.items()
        return {name.removeprefix(start): each for name, each in records if name.startswith(start)}

    def _still_holds(self, setup: dict[str, Any], sensor: str) -> bool:
        if not (holds := setup == self._setups[sensor]):
            log.warning("the config of %s has changed, so its checkpoint is unused", sensor)
        return holds


def _estimate(known: Gaussian) -> StoredGaussian:
    """It is checked when it is read."""
    mean, covariance = known.mean.tolist(), known.covariance.tolist()
    return StoredGaussian.model_construct(mean=mean, covariance=covariance)


def _known(estimate: StoredGaussian | None, size: int) -> Gaussian | None:
    if estimate is None or len(estimate.mean) != size:
        return None
    return Gaussian(np.array(estimate.mean), np.array(estimate.covariance))
