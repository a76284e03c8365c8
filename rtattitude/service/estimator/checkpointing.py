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
from rtattitude.mekf import tuning
from rtattitude.mekf.state import Gaussian
from rtattitude.navigation.navigator import Mode, Navigator
from rtattitude.sensors.aiding import AidingSensor, SensorCalibration
from rtattitude.sensors.camera.noise import StarNoise
from rtattitude.sensors.gyro.bank import GyroBank

# A record is void once any of these has been changed in the config, or the body has.
_GYRO_SETUP = {"axes", "rad_per_count", "scale_positive", "scale_negative", "freeze"}
_AIDING_SETUP = {"width_px", "height_px", "fov_deg", "k1", "mirrored", "lens"}
_AIDING_SETUP |= {"mount", "time_offset_s", "freeze", "on", "hard_iron_nt", "soft_iron"}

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
        for name, each in config.coarse.items():
            if each.on:
                self._setups[name]["joint"] = config.joints[each.on].model_dump(
                    mode="json", include={"axis", "zero_deg"}
                )
        for number, member in enumerate(bank.inputs):  # a joined unit's record is of all of them
            if (first := bank.unit_of(number).name) != member.name:
                own = f"gyros.{member.name}"
                self._setups[f"gyros.{first}"][own] = self._setups[own]

    def restore(self, checkpoint: Checkpoint) -> None:
        """The bias is only a starting value, as the gyro may have been switched off meanwhile."""
        for unit in self._bank.units:
            gyro = checkpoint.gyros.get(unit.name)
            if gyro and self._still_holds(gyro.setup, f"gyros.{unit.name}"):
                dropped = np.isin(np.arange(unit.gyro.channels), gyro.dropped_axes)
                unit.bias_rad_s = gyro.bias_rad_s
                if gyro.matrix and len(gyro.matrix.mean) == 9:
                    unit.matrix = _restored(gyro.matrix)
                if gyro.thermal and len(gyro.thermal.mean) == 3:
                    unit.thermal = _restored(gyro.thermal)
                unit.drop(dropped if unit.gyro.spans(~dropped) else unit.dropped)
        fusion = self._navigator.fusion
        for sensor, name in zip(fusion.sensors, self._config.aiding, strict=True):
            if (record := checkpoint.record_of(name)) and self._still_holds(record.setup, name):
                self._aiding[name] = record
                fusion.calibrations[sensor.rank] = _calibration(record, sensor)

    def learn(self) -> None:
        state = self._navigator.state
        if state is None or self._navigator.mode not in (Mode.TRACKING, Mode.STARS_ONLY):
            return
        if self._bank.units:
            self._bank.remember(state)
        for sensor, name in zip(self._navigator.fusion.sensors, self._config.aiding, strict=True):
            is_settled = state.status(sensor.rank).agreements >= tuning.SETTLED_FIXES
            if is_settled and not state.rejected:
                states, noise, jitter_s, scatter = sensor.calibration_in(state)
                self._aiding[name] = AidingRecord(
                    setup=self._setups[name],
                    names=sensor.state_names,
                    states=_stored(states),
                    white_factor=noise.white if noise else None,
                    repeating_px2=noise.repeating_px2 if noise else 0.0,
                    jitter_s=jitter_s,
                    scatter=scatter,
                )

    def checkpoint(self, disabled: Iterable[str], load: dict[str, Any] | None) -> Checkpoint:
        gyros = {
            unit.name: GyroRecord(
                setup=self._setups[f"gyros.{unit.name}"],
                bias_rad_s=unit.bias_rad_s,
                dropped_axes=np.flatnonzero(unit.dropped).tolist(),
                matrix=_stored(unit.matrix) if unit.matrix else None,
                thermal=_stored(unit.thermal) if unit.thermal else None,
            )
            for unit in self._bank.units
        }
        tables: dict[str, Any] = {}
        for full_name, record in self._aiding.items():
            table, _, name = full_name.partition(".")
            tables.setdefault(table, {})[name] = record
        return Checkpoint(
            vehicle=self._config.vehicle,
            resets=self._navigator.resets,
            disabled=sorted(disabled),
            gyros=gyros,
            load=load,
            **tables,
        )

    def _still_holds(self, setup: dict[str, Any], sensor: str) -> bool:
        if not (holds := setup == self._setups[sensor]):
            log.warning("the config of %s has changed, so its checkpoint is unused", sensor)
        return holds


def _stored(known: Gaussian) -> StoredGaussian:
    """It is checked when it is read."""
    mean, covariance = known.mean.tolist(), known.covariance.tolist()
    return StoredGaussian.model_construct(mean=mean, covariance=covariance)


def _restored(stored: StoredGaussian) -> Gaussian:
    return Gaussian(np.array(stored.mean), np.array(stored.covariance))


def _calibration(record: AidingRecord, sensor: AidingSensor) -> SensorCalibration:
    """A state that the record lacks, or had frozen, starts from its prior."""
    stored, names = record.states, sensor.state_names
    mean, covariance = np.zeros(len(names)), np.diag([b.prior_sigma**2 for b in sensor.free_blocks])
    known = [k for k, name in enumerate(record.names) if name in names and stored.covariance[k][k]]
    if own := [names.index(record.names[k]) for k in known]:
        mean[own] = np.array(stored.mean)[known]
        covariance[np.ix_(own, own)] = np.array(stored.covariance)[np.ix_(known, known)]
    frames, white = tuning.RESTORED_NOISE_FRAMES, record.white_factor
    noise = StarNoise(white, record.repeating_px2, frames, frames) if white else None
    return SensorCalibration(Gaussian(mean, covariance), noise, record.jitter_s, record.scatter)
