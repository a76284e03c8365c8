"""What the first pass learns of the sensors' calibration, for the smoother to start from."""

from dataclasses import replace

import numpy as np

from rtattitude.ground.reconstruct.flight import Flight, Window
from rtattitude.ground.reconstruct.passes.clock_smoother import FilteredClocks, smoothed_clocks
from rtattitude.mekf import tuning
from rtattitude.mekf.scale_prior import as_made
from rtattitude.mekf.state import State
from rtattitude.navigation.outcome import Outcome
from rtattitude.sensors.aiding import NO_DRIFT, NO_TIME_OFFSET, AidingSensor
from rtattitude.sensors.fix import Fix


class CalibrationHistory:
    def __init__(self, flight: Flight) -> None:
        self._flight, self._sensors = flight, flight.sensors
        self._clocks: list[FilteredClocks] = []
        self._loosened: set[int] = set()  # those whose typed mounts were not relied on
        self._slips: list[tuple[int, int]] = []
        self.as_made: dict[int, bool] = {}  # by its channels: a gyro is within its tolerance

    def take(self, fix: Fix, before: State | None, outcome: Outcome) -> None:
        status = before.statuses.get(fix.rank) if before else None
        if outcome.remounted_rad and status and status.agreements:
            sound_ns = status.fused_ns or fix.t_ns
            wrong_ns = min((each.t_ns for each in status.rejections), default=fix.t_ns)
            # The fixes between these were passed over, and may be from before it or after.
            self._slips += [
                (t_ns + fix.moved_ns, fix.rank) for t_ns in (sound_ns + 1, wrong_ns - 1)
            ]
        elif outcome.remounted_rad is not None:
            self._loosened.add(fix.rank)

    def take_coarse(self, fix: Fix, outcome: Outcome) -> None:
        if outcome.remounted_rad is not None:
            self._slips.append((fix.t_ns + 1, fix.rank))

    def note(self, state: State | None) -> None:
        """At the end of each window."""
        if state:
            if self._clocks and self._clocks[-1].t_ns >= state.t_ns:
                self._clocks.pop()
            self._clocks.append(FilteredClocks.of(state))
            probability, *_ = as_made(*state.arrays)
            self.as_made[state.gyro["channels"]] = probability > tuning.AS_MADE_PROBABILITY

    def finish(self) -> None:
        """From now on the flight gives its fixes at their true times."""
        if self._clocks:
            windows = list(self._flight.windows())
            span_ns = windows[0].start_ns, windows[-1].end_ns
            self._flight.clocks = smoothed_clocks(self._clocks, self._sensors, span_ns)

    def slips_in(self, window: Window) -> list[tuple[int, int]]:
        """The true times at which a mount may have moved, each with its sensor's rank."""
        true_ns = self._flight.clocks.true_ns
        slips = ((true_ns(rank, np.array([t_ns])).item(), rank) for t_ns, rank in self._slips)
        return [each for each in slips if window.start_ns <= each[0] < window.end_ns]

    def smoothed_sensors(self) -> list[AidingSensor]:
        """With the smoother's priors. Its fixes are at their true times, so it has no offsets."""
        sensors = [
            replace(each, time_offset=NO_TIME_OFFSET, drift=NO_DRIFT) for each in self._sensors
        ]
        for rank in self._loosened:
            mount = sensors[rank].mount._replace(prior_sigma=sensors[rank].loose_mount_rad)
            sensors[rank] = replace(sensors[rank], mount=mount)
        return sensors
