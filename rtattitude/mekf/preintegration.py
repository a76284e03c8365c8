"""The gyro's samples over an interval: the rotation and its Jacobian (theory.md, "Propagation")."""

from rtattitude.arrays import Array, Floats, Record
from rtattitude.compiled import inner_kernel, kernel
from rtattitude.geometry import quaternion
from rtattitude.geometry.matrix import put
from rtattitude.geometry.quaternion import IDENTITY, Quaternion
from rtattitude.geometry.vector import AXES, Vector, cross, dot, plus, scaled, vector_at
from rtattitude.mekf.excitation import excited_reading
from rtattitude.mekf.layout import BIAS, SCALE, THERMAL
from rtattitude.mekf.records import NO_GYRO


@inner_kernel
def sample_after(samples: Array, t_ns: int) -> int:
    """The first that ends after this time."""
    low, high = 0, len(samples) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if samples[middle]["t_ns"] > t_ns else (middle + 1, high)
    return low


@inner_kernel
def corrected_rate(reading: Vector, mean: Floats) -> Vector:
    """(I - S) (reading - bias)."""
    rate = plus(reading, vector_at(mean, BIAS), -1.0)
    x, y, z = vector_at(mean, SCALE), vector_at(mean, SCALE + 3), vector_at(mean, SCALE + 6)
    return plus(rate, (dot(x, rate), dot(y, rate), dot(z, rate)), -1.0)


@inner_kernel
def increment(
    samples: Array, sample: int, start_ns: int, stop_ns: int, mean: Floats
) -> tuple[Vector, Vector]:
    """The rate and the rotation vector over a part of one sample, in which the rate is linear."""
    here, step_s = samples[sample], (stop_ns - start_ns) * 1e-9
    off_centre_s = ((start_ns - samples[sample - 1]["t_ns"]) + (stop_ns - here["t_ns"])) * 0.5e-9
    acceleration = vector_at(here["acceleration"], 0)
    rate = plus(corrected_rate(vector_at(here["rate"], 0), mean), acceleration, off_centre_s)
    # The second term corrects for coning, by the rotation vector's equation (Bortz 1971).
    return rate, plus(scaled(rate, step_s), cross(rate, acceleration), step_s**3 / 12)


@inner_kernel
def preintegrate(
    samples: Array,
    sample: int,
    span_ns: tuple[int, int],
    mean: Floats,
    transition: Record,
    aux: Record = None,
    terms: Record = None,
) -> None:
    """Fill in `transition`. The span starts in `sample`.

    With a filter's `aux` and `terms` it also keeps the rate, and applies the excitation gate.
    """
    (now_ns, end_ns), q = span_ns, IDENTITY
    begin_transition(transition, (end_ns - now_ns) * 1e-9)
    while now_ns < end_ns:
        here = samples[sample]
        stop_ns, reading = min(here["t_ns"], end_ns), vector_at(here["rate"], 0)
        step_s = (stop_ns - now_ns) * 1e-9
        rate, rotvec = increment(samples, sample, now_ns, stop_ns, mean)
        if aux is not None and not here["flags"] & NO_GYRO:
            put(aux["rate"], rate)
            reading = excited_reading(aux, terms, reading, step_s)
        before, q = q, quaternion.perturbed(q, rotvec)
        unbiased = plus(reading, vector_at(mean, BIAS), -1.0)
        _add_gyro_errors(transition["jacobian"], before, q, unbiased, step_s)
        for axis in range(3):
            transition["path_rad"][axis] += abs(rotvec[axis])
        transition["extra_rad2"] += here["extra_rad2_s"] * step_s
        transition["warming_c"] += here["warming_c_s"] * step_s
        transition["flags"] |= here["flags"]
        now_ns, sample = stop_ns, sample + 1
    # A bias error is scaled by I - S, like the reading.
    for i in range(3):
        row = transition["jacobian"][i]
        x, y, z = vector_at(row, BIAS)
        for j in range(3):
            row[BIAS + j] -= x * mean[SCALE + j] + y * mean[SCALE + 3 + j] + z * mean[SCALE + 6 + j]
    end_transition(transition, q)


@kernel
def preintegrate_into(
    transitions: Array, samples: Array, start_ns: int, end_ns: int, mean: Floats
) -> None:
    """The first of `transitions`, for uses outside a filter."""
    preintegrate(samples, sample_after(samples, start_ns), (start_ns, end_ns), mean, transitions[0])


@inner_kernel
def begin_transition(transition: Record, step_s: float) -> None:
    """Until it is ended, its Jacobian is in the axes of the start."""
    transition["step_s"], transition["flags"] = step_s, 0
    transition["extra_rad2"] = transition["extra_bias"] = transition["warming_c"] = 0.0
    for i in range(3):
        transition["path_rad"][i] = 0.0
        for j in range(THERMAL):
            transition["jacobian"][i, j] = 1.0 if i == j else 0.0


@inner_kernel
def end_transition(transition: Record, q_start_from_end: Quaternion) -> None:
    jacobian, (x, y, z) = transition["jacobian"], _axes(q_start_from_end, q_start_from_end)
    put(transition["q_start_from_end"], q_start_from_end)
    for j in range(THERMAL):
        column = (jacobian[0, j], jacobian[1, j], jacobian[2, j])
        jacobian[0, j], jacobian[1, j] = dot(x, column), dot(y, column)
        jacobian[2, j] = dot(z, column)


@inner_kernel
def _add_gyro_errors(
    jacobian: Floats, before: Quaternion, after: Quaternion, unbiased: Vector, step_s: float
) -> None:
    """What errors in the bias and in S add over one sample, by the midpoint rule."""
    for sensed, axis in enumerate(_axes(before, after)):
        for i in range(3):
            jacobian[i, BIAS + sensed] -= axis[i] * step_s
            for j in range(3):
                jacobian[i, SCALE + 3 * sensed + j] -= axis[i] * unbiased[j] * step_s


@inner_kernel
def _axes(a: Quaternion, b: Quaternion) -> tuple[Vector, Vector, Vector]:
    """The body's, midway between two attitudes."""
    x, y, z, w = a[0] + b[0], a[1] + b[1], a[2] + b[2], a[3] + b[3]
    scale = 2.0 / (x * x + y * y + z * z + w * w)
    return (
        plus(AXES[0], (-y * y - z * z, x * y + z * w, x * z - y * w), scale),
        plus(AXES[1], (x * y - z * w, -x * x - z * z, y * z + x * w), scale),
        plus(AXES[2], (x * z + y * w, y * z - x * w, -x * x - y * y), scale),
    )
