"""What the first pass learns of the sensors' calibration, for the smoother to start from."""

from collections.abc import Hashable

import numpy as np

from rtattitude.arrays import Floats
from rtattitude.ground.reconstruct.flight import Flight, Window
from rtattitude.ground.reconstruct.passes.time_offsets import relative_offsets, smoothed_offsets
from rtattitude.mekf.layout import offsets_start
from rtattitude.mekf.scale_prior import chance_as_made
from rtattitude.mekf.state import State
from rtattitude.navigation.fusion import Outcome, Verdict
from rtattitude.sensors.tracker import Fix

_SURE, _MOVED_SIGMAS = 0.99, 4.0
# After fewer, a reset may be the offset's own fault, as when the gyro's noise passed for motion.
_PROVEN_FIXES = 15


class Refits:
    def __init__(self, flight: Flight) -> None:
        self._flight, self._seats = flight, flight.seats
        self._offsets = np.full((len(flight), 2, len(flight.seats)), np.nan)
        walks = [seat.variances(seat.walk_rts)[-1] for seat in flight.seats]
        self._gained_s2 = np.outer(np.full(len(flight), flight.window_ns * 1e-9), walks)
        self._forgotten: dict[int, Floats] = {}  # by rank: an offset that the filter began anew
        self._loosened: set[int] = set()  # those whose typed mounts were not relied on
        self._slips: list[tuple[int, int]] = []
        self.as_made: dict[Hashable, bool] = {}  # by its channels: a gyro is within its tolerance
        self.time_sigmas_s = np.zeros(len(flight))

    def take(self, fix: Fix, before: State | None, outcome: Outcome) -> None:
        standing = before.statuses.get(fix.rank) if before else None
        has_slipped = bool(outcome.reseated_rad and standing and standing.agreements)
        if standing and has_slipped:
            sound_ns = standing.fused_ns or fix.t_ns
            wrong_ns = min((each.t_ns for each in standing.contradictions), default=fix.t_ns)
            # The fixes between these were passed over, and may be from before it or after.
            self._slips += [(sound_ns + 1, fix.rank), (wrong_ns - 1, fix.rank)]
        elif outcome.reseated_rad is not None:
            self._loosened.add(fix.rank)
        was_proven = standing and standing.agreements >= _PROVEN_FIXES
        may_forget = has_slipped or outcome.verdict is Verdict.RESET
        if before and outcome.state and was_proven and may_forget:
            known, now = (
                relative_offsets(each, len(self._seats)) for each in (before, outcome.state)
            )
            for rank in np.flatnonzero(now[1] > 2 * known[1]).tolist():
                self._forgotten.setdefault(rank, known[:, rank])

    def note(self, number: int, state: State | None) -> None:
        """At the end of this window."""
        if state:
            self._offsets[number] = relative_offsets(state, len(self._seats))
            self._recall(number)
            chance, *_ = chance_as_made(state.track, state.mean, state.covariance)
            self.as_made[state.noise_model.channels] = chance > _SURE

    def finish(self) -> None:
        """From now on the flight gives its fixes at their true times."""
        if not np.isnan(self._offsets).all():
            prior_s = self._seats[0].prior.offset_s * self._seats[0].may_share_clock
            late_s, self.time_sigmas_s = smoothed_offsets(self._offsets, self._gained_s2, prior_s)
            self._flight.late_ns[:] = np.round(late_s * 1e9)

    def _recall(self, number: int) -> None:
        """What was known of an offset still holds, unless the fixes since say that it has moved."""
        for rank, (known_s, known_s2) in list(self._forgotten.items()):
            now_s, now_s2 = self._offsets[number, :, rank]
            if (now_s - known_s) ** 2 > _MOVED_SIGMAS**2 * (now_s2 + known_s2):
                self._gained_s2[number, rank] = self._seats[rank].prior.offset_s ** 2
                del self._forgotten[rank]
            elif now_s2 < known_s2:
                del self._forgotten[rank]
            else:
                self._offsets[number, :, rank] = known_s, known_s2

    def slips_in(self, window: Window) -> list[tuple[int, int]]:
        """The true times at which a mount may have moved, each with its sensor's rank."""
        late_ns = self._flight.late_ns[window.number].tolist()
        slips = ((t_ns - late_ns[rank], rank) for t_ns, rank in self._slips)
        return [each for each in slips if window.start_ns <= each[0] < window.end_ns]

    def priors(self) -> tuple[Floats, Floats]:
        """The variances that the smoother's states start with, and what they gain in a second."""
        variances, walks = np.zeros((2, offsets_start(len(self._seats))))
        for seat in self._seats:
            prior, own = seat.prior, seat.states[:-1]
            if seat.rank in self._loosened:
                prior = prior._replace(mount_rad=seat.loose_mount_rad)
            variances[own], walks[own] = (
                seat.variances(each)[:-1] for each in (prior, seat.walk_rts)
            )
        return variances, walks
