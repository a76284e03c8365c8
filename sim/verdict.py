"""Judges any attitude stream against the truth, whose times need not be the same."""

import math
from array import array
from dataclasses import dataclass, field
from typing import Annotated

import erfa
import numpy as np
from pydantic import Field
from scipy.spatial.transform import Rotation, RotationSpline

from rtattitude.arrays import Array, Floats
from rtattitude.bus.packets import Message, TruthPacket, decode
from rtattitude.config.values import Number
from rtattitude.errors import InputError

# Truth is interpolated only where its packets are no further apart than this many times the usual.
_WIDEST_GAP = 3.5

Covariance = Annotated[Number, Field(ge=-1e12, le=1e12)]


class AnyAttitude(TruthPacket):
    """The least that a stream needs is `t_ns` and `q`."""

    cov_rad2: Annotated[list[Covariance], Field(min_length=9, max_length=9)] | None = None


@dataclass
class AttitudeStream:
    t_ns: list[int] = field(default_factory=list)
    arrived_ns: list[int] = field(default_factory=list)
    rows: "array[float]" = field(
        default_factory=lambda: array("d")
    )  # q, then the covariance or NaNs
    malformed: int = 0

    def take(self, arrived_ns: int, message: Message) -> None:
        try:
            packet = decode(AnyAttitude, message.payload)
        except InputError:
            self.malformed += 1
            return
        self.t_ns.append(packet.t_ns)
        self.arrived_ns.append(arrived_ns)
        self.rows.extend([*packet.q, *(packet.cov_rad2 or [math.nan] * 9)])

    def table(self, start_ns: int) -> tuple[Array, Array, Array]:
        """Times and arrivals in seconds from `start_ns`, and the rows."""
        t_s, arrived_s = (
            (np.array(each, np.int64) - start_ns) * 1e-9 for each in (self.t_ns, self.arrived_ns)
        )
        return t_s, arrived_s, np.array(self.rows).reshape(-1, 13)


def figures(
    truth: AttitudeStream, attitude: AttitudeStream, settle_s: float, max_age_s: float
) -> dict[str, float]:
    """Those that there is data for. X is roll, and Y and Z are across the boresight."""
    if len(set(truth.t_ns)) < 2:
        return {}
    start_ns = min(truth.t_ns)
    true_table = truth.table(start_ns)
    distinct = np.unique(true_table[0], return_index=True)[1]
    true_s, true_arrived_s, true_rows = (each[distinct] for each in true_table)
    t_s, arrived_s, rows = attitude.table(start_ns)
    # Against the truth's own arrival, so that the flight's date and speed don't matter.
    latencies_s = arrived_s - np.interp(t_s, true_s, true_arrived_s)
    found: dict[str, float] = {"attitudes": 0, "malformed": attitude.malformed}
    if len(due_s := true_s[true_s >= settle_s]):
        order = np.argsort(usable_s := t_s + np.maximum(latencies_s, 0.0))
        newest_s = np.r_[-np.inf, np.maximum.accumulate(t_s[order])]
        ages_s = due_s - newest_s[np.searchsorted(usable_s[order], due_s, "right")]
        found["availability"] = float(np.mean(ages_s <= max_age_s))

    after = np.searchsorted(true_s, t_s).clip(1, len(true_s) - 1)
    gaps_s = np.diff(true_s)
    is_known = (t_s >= max(settle_s, 0.0)) & (t_s <= true_s[-1])
    is_known &= gaps_s[after - 1] <= _WIDEST_GAP * np.median(gaps_s)
    t_s, latencies_s, rows = t_s[is_known], latencies_s[is_known], rows[is_known]
    if len(t_s) == 0:
        return found
    true = RotationSpline(true_s, Rotation.from_quat(true_rows[:, :4]))(t_s)
    errors = (Rotation.from_quat(rows[:, :4]).inv() * true).as_rotvec()
    roll, *across = (np.sqrt((errors**2).mean(axis=0)) * erfa.DR2AS).tolist()
    found |= {
        "attitudes": len(t_s),
        "rms_across_arcsec": max(across),
        "rms_roll_arcsec": roll,
        "worst_across_arcsec": float(np.hypot(*errors[:, 1:].T).max() * erfa.DR2AS),
        "median_latency_s": float(np.median(latencies_s)),
        "p99_latency_s": float(np.percentile(latencies_s, 99)),
    }
    if (is_stated := np.isfinite(rows[:, 4:]).all(axis=1)).any():
        found["mean_nees"] = _mean_nees(errors[is_stated], rows[is_stated, 4:].reshape(-1, 3, 3))
    return found


def _mean_nees(errors: Floats, covariances: Array) -> float:
    """A covariance that is not positive claims a certainty that no error can meet."""
    variances, axes = np.linalg.eigh((covariances + covariances.swapaxes(1, 2)) / 2)
    squares = np.einsum("nij,ni->nj", axes, errors) ** 2
    return float((squares / np.maximum(variances, 1e-30)).sum(axis=1).mean())
