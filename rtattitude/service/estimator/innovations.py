"""How each fix compared with the filter's prediction, for the topics under innovation."""

import math

from rtattitude.arrays import Array
from rtattitude.bus.calibration import InnovationPacket
from rtattitude.compiled import exact_kernel
from rtattitude.geometry.vector import Vector, vector_at
from rtattitude.navigation.out_of_sequence import Applied
from rtattitude.navigation.outcome import Verdict

_SLOT_NS = 40_000_000


class InnovationPicker:
    """Thins one sensor's to 25 a second. One that fares otherwise than the last is always kept."""

    def __init__(self) -> None:
        self._last: tuple[int, Verdict] | None = None

    def picks(self, applied: Applied) -> bool:
        before, self._last = self._last, (applied.fix.t_ns // _SLOT_NS, applied.outcome.verdict)
        return before != self._last


def innovation_of(applied: Applied) -> InnovationPacket:
    verdict, compared = applied.outcome.verdict, applied.outcome.innovation
    residual, sigma, nis, dof = [], [], 0.0, 0
    if compared and compared.shared and math.isfinite(compared.nis):
        nis, dof, noise = compared.nis, compared.dof, compared.shared
        residual, sigma = map(list, _with_sigmas(compared.parts, noise.jitter_s2, noise.scatter2))
    elif coarse := applied.outcome.coarse:
        residual, sigma, nis = coarse.residual.tolist(), coarse.sigma.tolist(), coarse.nis
        dof = len(residual)
    return InnovationPacket.model_construct(
        t_ns=applied.fix.stamp_ns,
        residual=residual,
        sigma=sigma,
        nis=nis,
        dof=dof,
        fused=verdict is Verdict.FUSED,
        reason=None if verdict is Verdict.FUSED else verdict.value,
    )


@exact_kernel
def _with_sigmas(innovations: Array, jitter_s2: float, scatter2: float) -> tuple[Vector, Vector]:
    parts = innovations[0]

    def sigma(i: int) -> float:
        shared = jitter_s2 * parts["per_jitter"][i, i] + scatter2 * parts["per_scatter"][i, i]
        return math.sqrt(abs(parts["predicted"][i, i] + parts["own"][i, i] + shared))

    return vector_at(parts["rotvec_rad"], 0), (sigma(0), sigma(1), sigma(2))
