"""Watches the filter go through a flight, and keeps what a diagnosis needs in bounded memory."""

from collections import Counter
from typing import Any

import numpy as np

from rtattitude.config.sensor import AidingConfig
from rtattitude.config.settings import Config, GyroConfig
from rtattitude.formats.histories.columns import Rows
from rtattitude.ground.diagnose.budget import Budget
from rtattitude.ground.diagnose.spectrum import Spectrum
from rtattitude.ground.thinned import Thinned
from rtattitude.mekf.layout import BIAS, SCALE
from rtattitude.mekf.state import State
from rtattitude.navigation.out_of_sequence import Applied
from rtattitude.navigation.outcome import Verdict
from rtattitude.sensors.aiding import AidingSensor
from rtattitude.sensors.coarse.sensor import CoarseSensor
from rtattitude.sensors.gyro.joining import groups_of
from rtattitude.sensors.gyro.unit import Batch
from rtattitude.service.priors import aiding_of, gyro_of

SETTLING_S = 30.0  # in which the filter learns the rig
_GYRO_SEGMENT_S, _FIX_SEGMENT_S = 8.0, 16.0
_ROWS_AT_ONCE = 256


class RowSeries:
    """Rows that come one at a time."""

    def __init__(self) -> None:
        self._thinned, self._pending = Thinned(), list[dict[str, Any]]()

    def add(self, **row: Any) -> None:
        self._pending.append(row)
        if len(self._pending) == _ROWS_AT_ONCE:
            self._flush()

    @property
    def rows(self) -> Rows:
        self._flush()
        return self._thinned.rows

    @property
    def settled(self) -> Rows:
        """Less those in which the filter was still learning: at most the first half."""
        if not (rows := self.rows):
            return {}
        age_ns = abs(rows["t_ns"] - rows["t_ns"][0])
        is_settled = age_ns >= min(SETTLING_S * 1e9, age_ns.max() / 2)
        return {name: column[is_settled] for name, column in rows.items()}

    def _flush(self) -> None:
        if rows := self._pending:
            self._thinned.add({name: np.array([row[name] for row in rows]) for name in rows[0]})
            self._pending = []


class SensorSurvey:
    def __init__(self, name: str, settings: AidingConfig, sensor: AidingSensor) -> None:
        self.name, self.settings, self.sensor = name, settings, sensor
        self.verdicts = Counter[Verdict]()
        self.innovations, self.learned = RowSeries(), RowSeries()
        self.spectrum = Spectrum(_FIX_SEGMENT_S)  # of the innovations, in sigmas
        self.state: State | None = None  # at its last fix that was fused with a gyro

    def add(self, applied: Applied) -> None:
        fix, outcome, earlier = applied
        state, verdict, innovation = outcome.state, outcome.verdict, outcome.innovation
        self.verdicts.update({verdict: 1} | ({earlier: -1} if earlier else {}))
        if not (state and innovation and (shared := innovation.shared)):
            return
        parts, is_fused = innovation.parts[0], verdict is Verdict.FUSED
        sigma_rad = abs(shared.covariance_of(parts).diagonal()) ** 0.5
        self.innovations.add(
            t_ns=fix.t_ns,
            rotvec_rad=parts["rotvec_rad"],
            sigma_rad=sigma_rad,
            nis_per_dof=innovation.nis / max(innovation.dof, 1),
            is_fused=is_fused,
        )
        if is_fused and not earlier:
            self.spectrum.add(np.array([fix.t_ns]), (parts["rotvec_rad"] / sigma_rad)[None])
        if is_fused and not state.aux["rate_sigma"]:
            self.state = state
            self.learned.add(
                t_ns=fix.t_ns,
                clock=self.sensor.clock_in(state),
                age_s=state.aux["age_s"],
                jitter_s2=shared.jitter_s2,
                jitter_rad2=shared.jitter_s2 * np.trace(parts["per_jitter"]),
                scatter2=shared.scatter2,
            )


class CoarseSurvey:
    def __init__(self, name: str, sensor: CoarseSensor) -> None:
        self.name, self.sensor = name, sensor
        self.verdicts, self.innovations = Counter[Verdict](), RowSeries()
        self.state: State | None = None  # at its last fix that was fused

    def add(self, applied: Applied) -> None:
        fix, outcome, earlier = applied
        self.verdicts.update({outcome.verdict: 1} | ({earlier: -1} if earlier else {}))
        if outcome.verdict.is_good:
            self.state = outcome.state
        if (compared := outcome.coarse) and not earlier:
            missing = np.full(3 - len(compared.residual), np.nan)
            self.innovations.add(
                t_ns=fix.t_ns,
                residual_rad=np.concatenate([compared.residual, missing]),
                sigma_rad=np.concatenate([compared.sigma, missing]),
                is_fused=outcome.verdict.is_good,
            )


class GyroSurvey:
    def __init__(self, name: str, settings: GyroConfig) -> None:
        self.name, self.settings = name, settings
        self.spectrum = Spectrum(_GYRO_SEGMENT_S)  # of each channel's rate
        self.learned = RowSeries()
        self.bunched_hz: float | None = None
        self.state: State | None = None  # at the last fix that was fused with it

    def add(self, state: State) -> None:
        self.state = state
        self.learned.add(
            t_ns=state.t_ns,
            bias_rad_s=state.mean[BIAS:SCALE].copy(),
            noise_scale=state.aux["noise_scale"],
            wander_scale=state.aux["wander_scale"],
            bias_walk=np.trace(state.walks[1]) / 3,
        )


class RigSurvey:
    """It is the estimator's `FilterWatcher`."""

    def __init__(self, config: Config) -> None:
        aiding = list(zip(config.aiding, config.aiding.values(), aiding_of(config), strict=True))
        self.sensors = [SensorSurvey(*each) for each in aiding[: len(config.precise)]]
        self.coarse = [
            CoarseSurvey(name, each) for name, _, each in aiding if isinstance(each, CoarseSensor)
        ]
        self.gyros = [GyroSurvey(f"gyros.{name}", each) for name, each in config.gyros.items()]
        self.budget, self.variances = Budget(len(self.sensors)), RowSeries()
        groups = groups_of([gyro_of(each) for each in config.gyros.values()])
        # What is learned of a joined unit goes under its first member.
        self._joined = next((self.gyros[each[0]] for each in groups if len(each) > 1), None)
        self._gyro_of: dict[int, GyroSurvey] = {}  # by the channels that a state names

    @property
    def aiding(self) -> list[SensorSurvey | CoarseSurvey]:
        return [*self.sensors, *self.coarse]

    def on_fix(self, applied: Applied, now_ns: int) -> None:
        fix, outcome, earlier = applied
        if fix.sensor.is_coarse:
            self.coarse[fix.rank - len(self.sensors)].add(applied)
            return
        self.sensors[fix.rank].add(applied)
        if earlier or not (state := outcome.state):
            return
        variances = self.budget.follow(applied, (now_ns - fix.t_ns) * 1e-9)
        if variances is not None:
            self.variances.add(t_ns=fix.t_ns, variances=variances)
            gyro = self._gyro_of.get(state.gyro["channels"], self._joined)
            if gyro and outcome.verdict is Verdict.FUSED:
                gyro.add(state)

    def on_samples(self, number: int, batch: Batch) -> None:
        self._gyro_of[batch.noise_model["channels"]] = self.gyros[number]
        if len(batch.t_ns):
            self.gyros[number].spectrum.add(batch.t_ns, batch.channel_rates)

    def on_bunching(self, number: int, rate_hz: float) -> None:
        self.gyros[number].bunched_hz = rate_hz
