"""Writes attitude packets. It is on the gyro's path, so it skips pydantic: see `AttitudePacket`."""

from math import isfinite

import msgpack
import numpy as np

from rtattitude.bus.packets import VERSION, Message
from rtattitude.estimation.conditioner import FLAG_NAMES
from rtattitude.estimation.navigator import Estimate
from rtattitude.estimation.readout import (
    OUT_ANGLES,
    OUT_BIAS,
    OUT_COVARIANCE,
    OUT_Q,
    OUT_RATE,
    OUT_SIZE,
    read_out,
)
from rtattitude.sky.observer import Observer


class AttitudeWriter:
    def __init__(self, observer: Observer) -> None:
        self._observer = observer
        self._out = np.zeros(OUT_SIZE)
        self._pack = msgpack.Packer().pack
        self.seq = 0

    def write(self, estimate: Estimate) -> Message:
        state, mode, resets, flags = estimate
        sky, elapsed_s = self._observer.recent_sky(state.t_ns)
        read_out(state.track, state.mean, state.covariance, sky, elapsed_s, self._out)
        if state.doubt or state.dispute:
            self._out[OUT_COVARIANCE:OUT_RATE] = state.stated_rad2().ravel()
        out = self._out.tolist()
        if not (isfinite(sum(out)) and min(out[OUT_COVARIANCE:OUT_RATE:4]) > 0):
            self._out[:] = 0.0
            raise ArithmeticError("the filter's state is unsound")
        ra_deg, dec_deg, roll_deg, az_deg, el_deg = out[OUT_ANGLES:]
        self.seq += 1
        packet = {
            "v": VERSION,
            "seq": self.seq,
            "t_ns": state.t_ns,
            "q": out[OUT_Q:OUT_COVARIANCE],
            "cov_rad2": out[OUT_COVARIANCE:OUT_RATE],
            "rate_rad_s": out[OUT_RATE:OUT_BIAS],
            "bias_rad_s": out[OUT_BIAS:OUT_ANGLES],
            "mode": mode,
            "resets": resets,
            "ra_deg": ra_deg,
            "dec_deg": dec_deg,
            "roll_deg": roll_deg,
        }
        if self._observer.has_position:
            packet["az_deg"], packet["el_deg"] = az_deg, el_deg
        if flags:
            packet["gyro_flags"] = [name for bit, name in enumerate(FLAG_NAMES) if flags >> bit & 1]
        return Message("attitude", self._pack(packet))
