"""Between what the filter has learned and a checkpoint."""

import logging
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from rtattitude.config.settings import Config
from rtattitude.config.toml_file import Table
from rtattitude.estimation.cameras import Camera, Learned
from rtattitude.estimation.gyro_bank import GyroBank
from rtattitude.estimation.navigator import Mode, Navigator
from rtattitude.estimation.star_noise import StarNoise
from rtattitude.files.checkpoint import CameraRecord, Checkpoint, GyroRecord

# A record is void once any of these has been changed in the config.
_GYRO_SETUP = {"axes", "rad_per_count", "scale_positive", "scale_negative"}
_CAMERA_SETUP = {"width_px", "height_px", "fov_deg", "k1", "mirrored"}
# The noise that was learned counts for this many frames, so a change of focus soon outweighs it.
_NOISE_WEIGHT = 10

log = logging.getLogger(__name__)


class Memory:
    def __init__(self, config: Config, navigator: Navigator, bank: GyroBank) -> None:
        self._config, self._navigator, self._bank = config, navigator, bank
        self._cameras: dict[str, CameraRecord] = {}

    def restore(self, checkpoint: Checkpoint) -> None:
        """The bias is only a starting value, as the gyro may have been switched off meanwhile."""
        for (name, gyro), unit in zip(self._config.gyros.items(), self._bank.units, strict=True):
            record = checkpoint.gyros.get(name)
            if record and _still_holds(record.setup, _setup(gyro, _GYRO_SETUP), f"gyros.{name}"):
                dropped = np.isin(np.arange(len(gyro.axes)), record.dropped_axes)
                unit.bias_rad_s = record.bias_rad_s
                unit.drop(dropped if unit.gyro.spans(~dropped) else unit.dropped)
        for number, (name, camera) in enumerate(self._config.cameras.items()):
            lens = checkpoint.cameras.get(name)
            if lens and _still_holds(lens.setup, _setup(camera, _CAMERA_SETUP), f"cameras.{name}"):
                self._cameras[name], self._navigator.fusion.learned[number] = lens, _learned(lens)

    def learn(self, cameras: Mapping[str, Camera]) -> None:
        state = self._navigator.state
        if state is None or self._navigator.mode not in (Mode.TRACKING, Mode.STARS_ONLY):
            return
        if self._bank.units:
            self._bank.remember_bias(state)
        for name, camera in cameras.items():
            if learned := camera.learned_in(state):
                setup = _setup(self._config.cameras[name], _CAMERA_SETUP)
                self._cameras[name] = _camera_record(setup, learned)

    def checkpoint(self, disabled: Iterable[str]) -> Checkpoint:
        gyros = {
            name: GyroRecord(
                setup=_setup(settings, _GYRO_SETUP),
                bias_rad_s=unit.bias_rad_s,
                dropped_axes=np.flatnonzero(unit.dropped).tolist(),
            )
            for (name, settings), unit in zip(
                self._config.gyros.items(), self._bank.units, strict=True
            )
        }
        return Checkpoint(
            vehicle=self._config.vehicle,
            resets=self._navigator.resets,
            disabled=sorted(disabled),
            gyros=gyros,
            cameras=self._cameras,
        )


def _setup(settings: Table, keys: set[str]) -> dict[str, Any]:
    return settings.model_dump(mode="json", include=keys, exclude_none=True)


def _still_holds(then: dict[str, Any], now: dict[str, Any], sensor: str) -> bool:
    if then != now:
        log.warning("the config of %s has changed, so its part of the checkpoint is unused", sensor)
    return then == now


def _camera_record(setup: dict[str, Any], learned: Learned) -> CameraRecord:
    focal_sigma, k1_sigma = np.sqrt(learned.covariance.diagonal()).tolist()
    correlation = learned.covariance[0, 1] / max(focal_sigma * k1_sigma, 1e-300)
    return CameraRecord(
        setup=setup,
        log_focal_change=learned.lens.item(0),
        k1_change=learned.lens.item(1),
        sigmas=(focal_sigma, k1_sigma),
        correlation=float(np.clip(correlation, -1, 1)),
        white_factor=learned.star_noise.white,
        repeating_px2=learned.star_noise.repeating_px2,
    )


def _learned(record: CameraRecord) -> Learned:
    ties = np.array([[1.0, record.correlation], [record.correlation, 1.0]])
    return Learned(
        np.array([record.log_focal_change, record.k1_change]),
        np.outer(record.sigmas, record.sigmas) * ties,
        StarNoise(record.white_factor, record.repeating_px2, _NOISE_WEIGHT, _NOISE_WEIGHT),
    )
