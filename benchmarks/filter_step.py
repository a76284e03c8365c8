"""One gyro sample through the filter from Python, against smsfusion's cheapest step."""

import numpy as np
import smsfusion

from benchmarks.report import Report, cpu_seconds
from rtattitude.mekf.state import State
from rtattitude.navigation.gyro_buffer import GyroBuffer
from rtattitude.sensors.aiding import layout_of
from rtattitude.service.priors import aiding_of, gyro_of
from tests.support.flights import config

STEPS = 2_000
RATE = np.array([[1e-3, -2e-3, 5e-3]])


def ours():
    """Store the sample for late frames, then propagate the attitude and the 18-state covariance."""
    noise_model = gyro_of(config().gyros["imu"]).noise_model()
    state = State.initial(0, layout_of(aiding_of(config())), noise_model)
    buffer = GyroBuffer(noise_model, 0.01)
    times = np.arange(STEPS)[:, None] * 5_000_000
    samples = [(row, row.item()) for row in times]

    def run():
        for t_ns, end_ns in samples:
            buffer.extend(t_ns, RATE)
            buffer.advance(state, end_ns)

    return run


def theirs():
    """With no aiding, so that it only propagates too."""
    ins, force, rate = smsfusion.AidedINS(200.0, cold_start=False), np.array([0, 0, -9.8]), RATE[0]

    def run():
        for _ in range(STEPS):
            ins.update(force, rate)

    return run


def main():
    report = Report("A filter step called from Python")
    rounds = [cpu_seconds([ours(), theirs()], rounds=1) for _ in range(12)]
    own_us, peer_us = np.min(rounds, axis=0) / STEPS * 1e6
    report.note("rtattitude, smsfusion", f"{own_us:.2f} µs, {peer_us:.1f} µs")
    report.check("ratio", own_us / peer_us, at_most=0.1)
    report.finish()


if __name__ == "__main__":
    main()
