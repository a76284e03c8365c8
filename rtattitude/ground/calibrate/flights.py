"""A log as reconstruction reads it, for the calibrations that need the gyro."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from rtattitude.arrays import Floats, Ints
from rtattitude.config.settings import Config
from rtattitude.formats.logs.reader import FlightLog
from rtattitude.ground.calibrate.result import NoCalibration
from rtattitude.ground.reconstruct.flight import Flight, flights_of
from rtattitude.ground.reconstruct.inputs.intake import Intake
from rtattitude.ground.reconstruct.pieces.runner import Runner, runner_in

_MOST_SAMPLES = 4_000_000

log = logging.getLogger(__name__)


@contextmanager
def read_flight(logs: FlightLog, config: Config, folder: Path) -> Iterator[tuple[Intake, Runner]]:
    """Working files go in `folder`. Sensors that the config lacks are passed over."""
    with runner_in(folder) as runner:
        intake = Intake(config, runner.scratch, wants_onboard=False)
        intake.read(logs, None, runner)
        for problem in intake.malformed:
            log.warning("%s", problem)
        yield intake, runner


def longest_flight(intake: Intake) -> Flight:
    """There are several only if the clock was set back."""
    flights = flights_of(intake)
    if len(flights) == 1:
        return flights[0]
    log.warning("the log's clock is set back, so only its longest stretch is used")
    return max(flights, key=_records_in)


def channel_rates(flight: Flight) -> tuple[Ints, Floats]:
    """Of its first gyro, with the configured scales. A very long log's samples are merged."""
    stream, gyro = flight.intake.gyros[0], flight.gyros[0]
    size, times, parts = len(stream.table) // _MOST_SAMPLES + 1, [], []
    for window in flight.windows():
        t_ns, rates, *_ = flight.rates(0, window)
        is_valid = ~np.isnan(rates).any(axis=1)
        t_ns, rates = t_ns[is_valid], rates[is_valid]
        if gyro.scales is not None:
            rates = rates * np.where(rates < 0, gyro.scales[1], gyro.scales[0])
        whole = len(t_ns) // size * size
        times.append(t_ns[size - 1 : whole : size])
        parts.append(rates[:whole].reshape(-1, size, gyro.channels).mean(axis=1))
    if sum(map(len, times)) < 2:
        raise NoCalibration(f"the log has no samples on {stream.topic} whose axes are all valid")
    return np.concatenate(times), np.vstack(parts)


def _records_in(flight: Flight) -> int:
    streams = flight.intake.streams
    return sum(
        len(flight.records(each, *window[1:])) for window in flight.windows() for each in streams
    )
