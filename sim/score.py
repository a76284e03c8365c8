"""Compares attitude packets with the truth, as both come off the bus."""

from collections import OrderedDict

import erfa
import numpy as np
from scipy.spatial.transform import Rotation

from rtattitude.arrays import Floats
from rtattitude.bus.packets import AttitudePacket, TruthPacket

_MOST_UNPAIRED = 5_000


class Score:
    """Errors are turns about the body's axes: X is roll, Y and Z are across the boresight."""

    def __init__(self) -> None:
        self._truths: OrderedDict[int, TruthPacket] = OrderedDict()
        self._attitudes: OrderedDict[int, AttitudePacket] = OrderedDict()
        self.count = 0
        self.error_arcsec: Floats = np.zeros(3)
        self._squares: Floats = np.zeros(3)
        self._variances: Floats = np.zeros(3)
        self._nees = 0.0

    def add(self, packet: TruthPacket | AttitudePacket) -> None:
        if isinstance(packet, TruthPacket):
            self._truths[packet.t_ns] = packet
        else:
            self._attitudes[packet.t_ns] = packet
        if packet.t_ns in self._truths and packet.t_ns in self._attitudes:
            self._compare(self._truths.pop(packet.t_ns), self._attitudes.pop(packet.t_ns))
        for waiting in (self._truths, self._attitudes):
            if len(waiting) > _MOST_UNPAIRED:
                waiting.popitem(last=False)

    @property
    def rms_arcsec(self) -> Floats:
        return np.sqrt(self._squares / self.count)

    @property
    def stated_arcsec(self) -> Floats:
        return np.sqrt(self._variances / self.count) * erfa.DR2AS

    @property
    def mean_nees(self) -> float:
        """The normalised estimation error squared. An honest covariance gives 3."""
        return self._nees / self.count

    def _compare(self, truth: TruthPacket, attitude: AttitudePacket) -> None:
        error = (Rotation.from_quat(attitude.q).inv() * Rotation.from_quat(truth.q)).as_rotvec()
        covariance = np.reshape(attitude.cov_rad2, (3, 3))
        self.count += 1
        self.error_arcsec = error * erfa.DR2AS
        self._squares += self.error_arcsec**2
        self._variances += covariance.diagonal()
        self._nees += error @ np.linalg.solve(covariance, error)
