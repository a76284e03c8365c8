"""What the filter had learned of each aiding sensor's errors by the end of a flight, in words."""

import math
from collections.abc import Iterator
from typing import Any

from rtattitude.config.sensor import AidingConfig
from rtattitude.geometry.quaternion import as_quaternion, rotvec_between
from rtattitude.ground.reconstruct.flight import Flight
from rtattitude.mekf.state import State
from rtattitude.service.estimator.calibration import aiding_estimate


def learned_of(flight: Flight, state: State) -> Iterator[tuple[int, str]]:
    """By rank. With no gyro, nothing is learned of clocks or of noise."""
    for sensor, settings in zip(flight.sensors, flight.config.aiding.values(), strict=True):
        if not (flight.gyros and state.status(sensor.rank).agreements):
            continue
        found = aiding_estimate(sensor, settings, state).model_dump()
        if sensor.is_coarse:
            yield sensor.rank, _of_coarse(found, settings)
            continue
        offset_ms, sigma_ms = found["time_offset_s"] * 1e3, found["time_offset_sigma_s"] * 1e3
        texts = [
            f"time offset {offset_ms:+.2f} ± {sigma_ms:.2f} ms",
            f"drift {found['clock_drift_ppm']:+.1f} ± {found['clock_drift_sigma_ppm']:.1f} ppm",
            f"jitter {found['stamp_jitter_s'] * 1e3:.2f} ms",
        ]
        if "seeing_arcsec" in found:
            x_px, y_px = found["decentre_px"]
            texts.append(f"seeing {found['seeing_arcsec']:.2f}″")
            texts.append(f"k1 {found['k1']:+.4f}, k2 {found['k2']:+.4f}")
            texts.append(f"lens axis at ({x_px:+.1f}, {y_px:+.1f}) px")
        else:
            texts.append(f"unstated noise {found['unstated_noise']:.2f} of its sigma")
        yield sensor.rank, ", ".join(texts)


def _of_coarse(found: dict[str, Any], settings: AidingConfig) -> str:
    moved_rad = math.hypot(*rotvec_between(*map(as_quaternion, (settings.mount, found["mount"]))))
    text = f"mount {math.degrees(moved_rad):.2f}° from the config's"
    if hard_nt := found.get("hard_iron_nt"):
        text += f", hard iron ({', '.join(f'{each:+.0f}' for each in hard_nt)}) nT"
    return text
