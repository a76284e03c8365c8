"""The one series of body rates that a flight's gyro units come to, without gaps."""

import math
from collections.abc import Iterator, Mapping
from itertools import pairwise

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from rtattitude.arrays import Array, Ints, joined
from rtattitude.ground.reconstruct.flight import Flight, Rates, Window
from rtattitude.ground.reconstruct.inputs.gyro_gaps import REACH_NS, completed
from rtattitude.ground.reconstruct.pieces.scratch import Scratch
from rtattitude.ground.reconstruct.pieces.spool import Spool
from rtattitude.ground.reconstruct.records import COUNTED, MADE_UP, Flag
from rtattitude.mekf import tuning
from rtattitude.mekf.layout import BIAS
from rtattitude.mekf.records import NEVER_NS, NO_GYRO, SAMPLE
from rtattitude.mekf.state import GyroNoiseModel, State
from rtattitude.sensors.gyro.bank import GyroBank
from rtattitude.sensors.gyro.clock import Break
from rtattitude.sensors.gyro.model import ABSENT
from rtattitude.sensors.gyro.unit import Batch

_FAULTS = Flag.GYRO_SATURATED | Flag.GYRO_STUCK | Flag.GYRO_INCONSISTENT
# A unit judges its channels once a block. Blocks are this short where one may be failing, or where
# there is another channel or unit to choose.
_FAULT_BLOCK_NS, _CHOICE_BLOCK_NS = 20_000_000, 200_000_000
_SUSPECT_RUN, _FAULT_MARGIN_S = 10, 0.3
# After so long a silence the unit may have been switched off.
_SWITCHED_OFF_NS = 60 * 10**9


class GyroTrack:
    """It runs the live conditioning, on samples that are already edited and in order."""

    def __init__(self, flight: Flight, scratch: Scratch) -> None:
        self._flight, self.samples = flight, Spool(scratch, SAMPLE)
        acceleration = math.radians(flight.config.filter.acceleration_deg_s2)
        # What is reported live shows here in the flags and the noise models.
        self.bank = GyroBank(
            dict(zip(flight.config.gyros, flight.gyros, strict=True)), acceleration
        )
        self._heard_ns = [NEVER_NS] * len(flight.gyros)
        self._noise_models: dict[GyroNoiseModel, int] = {}
        self._biases: dict[GyroNoiseModel, Array] = {}
        self.setups: list[str] = []  # what each noise model is, in words
        self.edited = self.filled = 0
        verdicts = [stream.verdicts for stream in flight.intake.gyros]
        self._unbridged_ns = np.array(
            [t for each in verdicts for t in each.steps_ahead_ns], np.int64
        )
        self._recent = [np.empty(0, SAMPLE)]  # written or not
        self._losses: list[tuple[int, int, float]] = []  # a span, and its noise
        self._end_ns = self._written_ns = -NEVER_NS
        self._write_silence(-NEVER_NS)

    def batches(self, window: Window, rates: list[Rates]) -> Iterator[Batch]:
        """Each is new to the series, and holds until the next."""
        blocks = [
            (each.t_ns.item(stop - 1), number, start, stop)
            for number, each in enumerate(rates)
            for start, stop in pairwise(self._edges(number, each))
        ]
        for end_ns, number, start, stop in sorted(blocks):
            unit, (t_ns, channel_rates, is_edited, is_counted, read_c) = (
                self.bank.inputs[number],
                rates[number],
            )
            after = Break.REBOOT if self._has_restarted(number, t_ns.item(start)) else Break.NONE
            if after is Break.REBOOT:
                unit.start_again(after)
            self._heard_ns[number] = end_ns
            offer = unit.condition(
                t_ns[start:stop],
                channel_rates[start:stop],
                end_ns,
                after,
                is_counted,
                read_c[start:stop],
            )
            for batch in self.bank.choose(number, [offer]):
                if len((batch := batch.later_than(self._end_ns)).t_ns):
                    self._keep(batch, t_ns[start:stop][is_edited[start:stop]])
                    yield batch
        self._write(min(window.end_ns, self._end_ns) - REACH_NS)

    def note_bias(self, state: State) -> None:
        """A bias far outside the config's would otherwise be taken for a jump."""
        self._biases[state.gyro] = state.mean[BIAS : BIAS + 3].copy()

    def finish(self, as_made: Mapping[int, bool]) -> Array:
        """Returns the `GYRO_TERMS` of each noise model, with hindsight."""
        self._write(NEVER_NS)
        self._write_silence(NEVER_NS)
        self.setups, models = self.setups or [""], list(self._noise_models or [ABSENT])
        table = joined([model.terms for model in models])
        for terms, model in zip(table, models, strict=True):
            found, prior = self._biases.get(model, np.zeros(3)), terms["scale_prior"]
            if (found**2 > 9 * terms["bias_covariance"].diagonal()).any():
                terms["bias_covariance"] += (found @ found) * np.eye(3)
            if as_made.get(terms["channels"]):
                prior = np.diag(terms["scale_tolerance"] ** 2 * (prior.diagonal() > 0))
            terms["scale_covariance"], terms["lost_rad2"] = prior, 0.0
        return table

    def _edges(self, number: int, rates: Rates) -> list[int]:
        t_ns, gyro = rates.t_ns, self.bank.inputs[number].gyro
        if len(t_ns) < 2:
            return list(range(len(t_ns) + 1))
        is_edge = (np.diff(t_ns) > tuning.SILENCE) | np.isin(t_ns[1:], self._unbridged_ns)
        is_edge |= np.isin(t_ns[1:], self._flight.intake.gyros[number].verdicts.reboots_ns)
        if len(self.bank.inputs) > 1 or gyro.channels > 3:
            is_edge |= np.diff(t_ns // _CHOICE_BLOCK_NS) > 0
        is_level = (rates.channel_rates[1:] == rates.channel_rates[:-1]).view(np.uint8)
        is_suspect = np.abs(rates.channel_rates[1:]) >= 0.5 * gyro.range_rad_s
        is_suspect |= np.isnan(rates.channel_rates[1:])
        if is_level.sum() >= _SUSPECT_RUN - 1 or not self.bank.inputs[number].is_sound:
            is_suspect |= minimum_filter1d(is_level, _SUSPECT_RUN, axis=0).view(bool)
            is_suspect[0] |= not self.bank.inputs[number].is_sound
        if is_suspect.any():
            margin = round(_FAULT_MARGIN_S * 1e9 / np.median(np.diff(t_ns))) + _SUSPECT_RUN
            is_near = maximum_filter1d(is_suspect.any(axis=1), 2 * margin + 1)
            is_edge |= is_near & (np.diff(t_ns // _FAULT_BLOCK_NS) > 0)
        return [0, *(np.flatnonzero(is_edge) + 1).tolist(), len(t_ns)]

    def _has_restarted(self, number: int, t_ns: int) -> bool:
        reboots_ns = self._flight.intake.gyros[number].verdicts.reboots_ns
        heard_ns = self._heard_ns[number]
        return t_ns - heard_ns > _SWITCHED_OFF_NS or any(heard_ns < t <= t_ns for t in reboots_ns)

    def _keep(self, batch: Batch, edited_ns: Ints) -> None:
        noise_model, rows = batch.noise_model, np.zeros(len(batch.t_ns), SAMPLE)
        if noise_model not in self._noise_models:
            self._enter(noise_model, batch.t_ns.item(0), batch.end_ns)
        rows["t_ns"] = batch.t_ns
        rows["rate"] = batch.channel_rates @ noise_model.body_from_channels
        rows["warming_c_s"] = batch.warming_c_s if len(batch.warming_c_s) else 0.0
        rows["extra_rad2_s"] = batch.extras_rad2_s
        rows["flags"] = batch.flags & _FAULTS | COUNTED * batch.spans_gaps
        rows["model"], self._end_ns = self._noise_models[noise_model], batch.t_ns.item(-1)
        if len(edited_ns):
            rows["flags"][np.isin(batch.t_ns, edited_ns)] |= Flag.GYRO_EDITED
            self.edited += len(edited_ns)
        self._recent.append(rows)

    def _enter(self, noise_model: GyroNoiseModel, first_ns: int, end_ns: int) -> None:
        active = self.bank.units[self.bank.active]
        name, trouble = active.name, active.trouble
        self._noise_models[noise_model] = len(self.setups)
        self.setups.append(f"{name}: {trouble}" if trouble else name)
        # The live filter pays for a fault once it is seen. Here that goes where the fault was.
        if lost_rad2 := float(np.trace(noise_model["lost_rad2"])):
            unseen_s = math.sqrt(lost_rad2 / max(np.trace(noise_model["bias_covariance"]), 1e-30))
            unseen_s = min(unseen_s, tuning.LONGEST_UNSEEN_FAULT) if trouble else 0.1
            until_ns = min(end_ns, first_ns + _CHOICE_BLOCK_NS)
            self._losses.append((first_ns - round(unseen_s * 1e9), until_ns, lost_rad2 / unseen_s))

    def _write(self, until_ns: int) -> None:
        if until_ns <= self._written_ns:
            return
        raw = joined(self._recent)
        whole = completed(raw, self._unbridged_ns)
        if not len(whole) or (last := np.searchsorted(raw["t_ns"], until_ns, "right") - 1) < 0:
            return
        until_ns = int(raw["t_ns"][last])
        new = whole[slice(*np.searchsorted(whole["t_ns"], [self._written_ns, until_ns], "right"))]
        for start_ns, end_ns, noise in self._losses:
            new["extra_rad2_s"][(new["t_ns"] > start_ns) & (new["t_ns"] <= end_ns)] += noise
        self._losses = [each for each in self._losses if each[1] > until_ns]
        self.samples.append(new)
        self.filled += int(np.count_nonzero(new["flags"] & (MADE_UP | NO_GYRO) == MADE_UP))
        self._recent = [raw[np.searchsorted(raw["t_ns"], until_ns - REACH_NS) :]]
        self._written_ns = until_ns

    def _write_silence(self, t_ns: int) -> None:
        silence = np.zeros(1, SAMPLE)
        silence["t_ns"], silence["flags"] = t_ns, NO_GYRO | MADE_UP
        silence["model"] = self._recent[-1]["model"][-1] if len(self._recent[-1]) else 0
        self.samples.append(silence)
