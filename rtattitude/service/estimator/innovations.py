"""How each fix compared with the filter's prediction, for the topics under innovation."""

import math

from rtattitude.bus.calibration import InnovationPacket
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
        parts, nis, dof = compared.parts[0], compared.nis, compared.dof
        residual = parts["rotvec_rad"].tolist()
        sigma = (abs(compared.shared.covariance_of(parts).diagonal()) ** 0.5).tolist()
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
