"""Makes one gyro of units that have only one or two axes each."""

from collections.abc import Iterator, Sequence

import numpy as np

from rtattitude.arrays import EMPTY
from rtattitude.mekf import tuning
from rtattitude.sensors.gyro.angles import AngleTrack
from rtattitude.sensors.gyro.clock import Break
from rtattitude.sensors.gyro.model import Gyro, spans
from rtattitude.sensors.gyro.unit import Batch, GyroUnit


def groups_of(gyros: Sequence[Gyro]) -> list[list[int]]:
    """Each can drive the filter. Partial units go together, with a whole one if they need it."""
    partial = [k for k, gyro in enumerate(gyros) if not gyro.is_whole]
    whole = [[k] for k in range(len(gyros)) if k not in partial]
    if partial and whole and not spans(np.vstack([gyros[k].axes_body for k in partial])):
        partial = sorted(partial + whole.pop(0))
    return sorted(whole + [partial] * bool(partial))


def joined(members: Sequence[Gyro]) -> Gyro:
    """Its readings have had their counts, scales, ranges and delays seen to."""
    if len(members) == 1:
        return members[0]
    noises = [(g.angle_walk_rad_rts, g.bias_rad_s, g.bias_walk_rad_s_rts) for g in members]
    by_channel = np.repeat(noises, [each.channels for each in members], axis=0).T
    worst = by_channel.max(axis=1)
    return Gyro(
        np.vstack([each.axes_body for each in members]),
        angle_walk_rad_rts=worst.item(0),
        bias_rad_s=worst.item(1),
        bias_walk_rad_s_rts=worst.item(2),
        tolerance=max(each.tolerance for each in members),
        scale_error=max(each.scale_error for each in members),
        alignment_error_rad=max(each.alignment_error_rad for each in members),
        thermal_rad_s_c=max(each.thermal_rad_s_c for each in members),
        shares=by_channel / np.maximum(worst, 1e-300)[:, None],
    )


class Joiner:
    """The first member that is alive gives the times. A silent or failed channel is invalid."""

    def __init__(self, members: Sequence[GyroUnit], whole: GyroUnit) -> None:
        self._members, self._whole = members, whole
        self._tracks = [AngleTrack(each.gyro.channels) for each in members]
        # For how long each has been silent, by each one's clock; and the length of its packets.
        self._silent_ns, self._packet_ns = np.zeros((len(members),) * 2), np.zeros(len(members))
        self._end_ns: int | None = None
        self._after = Break.NONE
        self._temperature: tuple[int, float] | None = None  # and whose it is

    def take(self, member: int, batch: Batch) -> Iterator[Batch]:
        track, unit = self._tracks[member], self._members[member]
        if batch.after is not Break.NONE:
            track.restart()
            # Over a reboot its channels have failed, so their bias is found anew in any case.
            if batch.after is not Break.REBOOT and member == self._alive()[0]:
                self._after, self._end_ns = batch.after, None
        if len(track.t_ns) and len(batch.t_ns):
            span_ns = batch.t_ns.item(-1) - track.t_ns.item(-1)
            self._packet_ns[member] = span_ns * (span_ns < tuning.SILENCE)
            self._silent_ns[:, member] += span_ns
        self._silent_ns[member] = 0.0
        track.add(batch.t_ns, np.where(unit.failed, np.nan, batch.channel_rates), batch.spans_gaps)
        if unit.temperature_c is not None and member <= (self._temperature or (member,))[0]:
            self._temperature = member, unit.temperature_c
        yield from self._ready()

    def _alive(self) -> list[int]:
        is_dead = self._silent_ns.max(axis=1) > tuning.DEAD_GYRO + 3 * self._packet_ns.max()
        return np.flatnonzero(~is_dead).tolist()

    def _ready(self) -> Iterator[Batch]:
        alive = [self._tracks[member] for member in self._alive()]
        if min(len(track.t_ns) for track in alive) < 2:
            return
        lead, patience_ns = alive[0], tuning.DEAD_GYRO + 3 * round(self._packet_ns.max())
        # One whose clock is far from the lead's is not waited for.
        near = [each for each in alive if abs(each.t_ns[-1] - lead.t_ns[-1]) < patience_ns] or alive
        start_ns = max(each.t_ns.item(0) for each in near)
        start_ns = start_ns if self._end_ns is None else max(self._end_ns, lead.t_ns.item(0))
        end_ns = min(each.t_ns.item(-1) for each in near)
        places = np.arange(*np.searchsorted(lead.t_ns, [start_ns, end_ns], "right"))
        places = places[self._end_ns is None :]  # the first may begin before some other's
        if not len(places):
            return
        t_ns, starts_ns = lead.t_ns[places], lead.starts_ns(places)
        rates = np.hstack([track.means(starts_ns, t_ns) for track in self._tracks])
        after, self._after, self._end_ns = self._after, Break.NONE, t_ns.item(-1)
        if after is not Break.NONE:
            self._whole.start_again(after)
        read_c = np.array(self._temperature[1:]) if self._temperature else EMPTY
        yield self._whole.condition(t_ns, rates, t_ns.item(-1), after, False, read_c)
