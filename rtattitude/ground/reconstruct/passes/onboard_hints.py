"""The attitude that was published in flight, as a start for cameras that can't solve blind."""

import math

import numpy as np

from rtattitude.arrays import Record
from rtattitude.geometry.quaternion import as_quaternion
from rtattitude.ground.reconstruct.flight import Flight
from rtattitude.mekf.state import State
from rtattitude.sensors.camera.fix import BlindSolution, StarFix
from rtattitude.sensors.fix import Fix
from rtattitude.sensors.given_attitude import given_fix
from rtattitude.service.identifier.blind_solver import Together
from rtattitude.service.identifier.near_solver import Guess, NearSolver

# It helps where there is no attitude as good as this.
_VAGUE_RAD, _LEAST_HINT_RAD = 0.02, 1e-3
# One camera's star is not a whole attitude, so the others have this long to add theirs.
_JOINING_NS = 3 * 10**9


class OnboardHints:
    def __init__(self, flight: Flight) -> None:
        self._solver = NearSolver(flight.cameras)
        self._sigma_rad, self._joining_until_ns = _LEAST_HINT_RAD, 0

    def fix_of(self, row: Record, state: State | None) -> Fix | None:
        """None if it would be no help."""
        t_ns = int(row["t_ns"])
        is_known = state and not state.is_assumed and state.attitude_sigma_rad < _VAGUE_RAD
        x, y, z = np.maximum(3 * np.sqrt(row["covariance"].diagonal()), _LEAST_HINT_RAD).tolist()
        if is_known or self.is_joining(t_ns) or (state and math.hypot(x, y, z) >= _VAGUE_RAD):
            return None
        self._sigma_rad = max(x, y, z)
        return given_fix(t_ns, as_quaternion(row["q"]), (x, y, z))

    def is_joining(self, t_ns: int) -> bool:
        return t_ns < self._joining_until_ns

    def solve(self, fix: StarFix, lists: list[Together], state: State) -> BlindSolution | None:
        """As the service does from a load."""
        if not (state.is_assumed or self.is_joining(fix.t_ns)) or self._sigma_rad > _VAGUE_RAD:
            return None
        guess, sky = Guess(state.q_icrs_from_body, self._sigma_rad), fix.observer.sky_at(fix.t_ns)
        solution = self._solver.solve(lists, guess, sky).get(lists[0].name)
        if solution and state.is_assumed:
            self._joining_until_ns = fix.t_ns + _JOINING_NS
        return solution
