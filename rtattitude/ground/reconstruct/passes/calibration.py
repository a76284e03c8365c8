"""What the first pass learns of the sensors' calibration, for the smoother to start from."""

from dataclasses import replace

import numpy as np

from rtattitude.ground.reconstruct.flight import Flight, Window
from rtattitude.ground.reconstruct.passes.time_offsets import relative_offsets, smoothed_offsets
from rtattitude.mekf import tuning
from rtattitude.mekf.scale_prior import as_made
from rtattitude.mekf.state import State
from rtattitude.navigation.fusion import Outcome
from rtattitude.sensors.aiding import NO_TIME_OFFSET, AidingSensor
from rtattitude.sensors.fix import Fix


class CalibrationHistory:
    def __init__(self, flight: Flight) -> None:
        self._flight, self._sensors = flight, flight.sensors
        self._offsets = np.full((len(flight), 2, len(flight.sensors)), np.nan)
        offsets = [each.time_offset for each in flight.sensors]
        walks = [each.walk_rts**2 * (each.prior_sigma > 0) for each in offsets]
        self._gained_s2 = np.outer(np.full(len(flight), flight.window_ns * 1e-9), walks)
        self._loosened: set[int] = set()  # those whose typed mounts were not relied on
        self._slips: list[tuple[int, int]] = []
        self.as_made: dict[int, bool] = {}  # by its channels: a gyro is within its tolerance
        self.time_sigmas_s = np.zeros(len(flight))

    def take(self, fix: Fix, before: State | None, outcome: Outcome) -> None:
        status = before.statuses.get(fix.rank) if before else None
        if outcome.remounted_rad and status and status.agreements:
            sound_ns = status.fused_ns or fix.t_ns
            wrong_ns = min((each.t_ns for each in status.rejections), default=fix.t_ns)
            # The fixes between these were passed over, and may be from before it or after.
            self._slips += [(sound_ns + 1, fix.rank), (wrong_ns - 1, fix.rank)]
        elif outcome.remounted_rad is not None:
            self._loosened.add(fix.rank)

    def note(self, number: int, state: State | None) -> None:
        """At the end of this window."""
        if state:
            self._offsets[number] = relative_offsets(state)
            probability, *_ = as_made(*state.arrays)
            self.as_made[state.gyro["channels"]] = probability > tuning.AS_MADE_PROBABILITY

    def finish(self) -> None:
        """From now on the flight gives its fixes at their true times."""
        if not np.isnan(self._offsets).all():
            prior_s = self._sensors[0].time_offset.prior_sigma * self._sensors[0].may_share_clock
            late_s, self.time_sigmas_s = smoothed_offsets(self._offsets, self._gained_s2, prior_s)
            self._flight.late_ns[:] = np.round(late_s * 1e9)

    def slips_in(self, window: Window) -> list[tuple[int, int]]:
        """The true times at which a mount may have moved, each with its sensor's rank."""
        late_ns = self._flight.late_ns[window.number].tolist()
        slips = ((t_ns - late_ns[rank], rank) for t_ns, rank in self._slips)
        return [each for each in slips if window.start_ns <= each[0] < window.end_ns]

    def smoothed_sensors(self) -> list[AidingSensor]:
        """With the smoother's priors. Its fixes are at their true times, so it has no offsets."""
        sensors = [replace(each, time_offset=NO_TIME_OFFSET) for each in self._sensors]
        for rank in self._loosened:
            mount = sensors[rank].mount._replace(prior_sigma=sensors[rank].loose_mount_rad)
            sensors[rank] = replace(sensors[rank], mount=mount)
        return sensors
