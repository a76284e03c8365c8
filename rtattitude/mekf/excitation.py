"""The excitation gate: the reading by which S is learned (theory.md, "Excitation").

At rest, or at a steady rate, the readings vary by noise alone. A filter that took that for motion
would grow sure of an S that cancels the noise. So an axis counts as exactly steady until its
readings have clearly changed, and what the motion can't show stays as uncertain as it was.
"""

from rtattitude.arrays import Record
from rtattitude.compiled import exact_kernel
from rtattitude.geometry.vector import Vector
from rtattitude.mekf import tuning


@exact_kernel
def excited_reading(aux: Record, terms: Record, reading: Vector, step_s: float) -> Vector:
    """On each axis, the reading itself, or the steady one from which it has not departed."""
    return (
        _of_axis(aux, terms, 0, reading[0], step_s),
        _of_axis(aux, terms, 1, reading[1], step_s),
        _of_axis(aux, terms, 2, reading[2], step_s),
    )


@exact_kernel
def _of_axis(aux: Record, terms: Record, axis: int, reading: float, step_s: float) -> float:
    mean, steady, excited_s = aux["mean_reading"], aux["steady_reading"], aux["excited_s"]
    mean[axis] += (reading - mean[axis]) * min(step_s * (1 / tuning.EXCITATION_MEMORY), 1.0)
    walk_rad2_s = aux["noise_scale"] * terms["angle_walk"][axis, axis]
    span_s = max(2 * tuning.EXCITATION_MEMORY, step_s)
    if (mean[axis] - steady[axis]) ** 2 * span_s > tuning.EXCITATION_THRESHOLD**2 * walk_rad2_s:
        steady[axis], excited_s[axis] = mean[axis], tuning.EXCITATION_HOLD
    if excited_s[axis] <= 0.0:
        return steady[axis]
    excited_s[axis] -= step_s
    if excited_s[axis] <= 0.0:
        steady[axis] = mean[axis]
    return reading
