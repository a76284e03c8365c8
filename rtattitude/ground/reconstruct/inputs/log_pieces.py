"""Reads a flight's logs in pieces, side by side. Frames become star lists where they are read.

The finder needs the live core's hints for streaks, stacks and windows. So each piece runs the whole
core, from a lead-in of the log before it, in which the filter acquires.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from functools import lru_cache, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Floats, Ints
from rtattitude.bus.packets import Message
from rtattitude.config.settings import Config
from rtattitude.formats.logs.bundle import ARRIVED_NS, Bundle
from rtattitude.formats.logs.layout import Label
from rtattitude.formats.logs.reader import (
    FlightLog,
    LogFile,
    below_vehicle,
    of_vehicle,
    tell_of_damage,
)
from rtattitude.ground.reconstruct.pieces.runner import Runner, Task
from rtattitude.ground.reconstruct.pieces.scratch import Scratch
from rtattitude.service.offline import Core, build_actors
from rtattitude.service.replay import InputPicker

SAVED_AS = "log-"  # what the names of its results begin with
# A log with frames is cut into about so many pieces, but they keep to these lengths.
_PIECES, _PIECE_LIMITS_S = 8, (30.0, 300.0)
_LEAD_SHARE, _LEAST_LEAD_S = 0.05, 4.0
_MARK_S = 1.0  # the pieces' edges are at least this far apart
_LONGEST_STEP_S = 60.0  # more than this from one bundle to the next is a pause, or the clock's step


class Piece(NamedTuple):
    """Its frames' messages have no payloads."""

    bundle: Bundle
    latest_ns: int  # of its arrivals
    stored_bytes: int
    damaged_bytes: int


class _Reading(NamedTuple):
    config: Config
    vehicle: str  # as the log names it
    from_frames: bool | None
    scratch: Scratch

    def searches(self, label: Label) -> bool:
        return bool(self.config.cameras) and InputPicker(self.from_frames).uses_frames(label)


class _Outline(NamedTuple):
    """Of one file."""

    has_frames: bool
    marks: Ints  # the bundles at which a piece may begin, and then the end of the last
    elapsed_s: Floats  # at each
    damaged_bytes: int  # outside its chunks


class _Span(NamedTuple):
    file: int
    bundles: range


class LogPieces:
    def __init__(
        self, log: FlightLog, config: Config, from_frames: bool | None, runner: Runner
    ) -> None:
        self._files, self._runner = log.files, runner
        vehicle = log.vehicle_for(config.vehicle)
        self._reading = _Reading(config, vehicle, from_frames, runner.scratch)
        tasks = (
            Task(partial(_outline, file=file, number=k), self._reading, f"{SAVED_AS}outline-{k}")
            for k, file in enumerate(log.files)
        )
        self._outlines = list(runner.each(tasks))

    @property
    def has_unused_frames(self) -> bool:
        pairs = zip(self._files, self._outlines, strict=True)
        return any(
            each.has_frames and not self._reading.searches(file.label) for file, each in pairs
        )

    def read(self, advance: Callable[[int], None]) -> Iterator[tuple[LogFile, Piece]]:
        """In the log's order. `advance` is told of the bytes."""
        spans = list(self._spans())
        pieces = zip(spans, self._runner.each(self._task(*each) for each in spans), strict=True)
        damaged_bytes = [each.damaged_bytes for each in self._outlines]
        for (_, own), piece in pieces:
            damaged_bytes[own.file] += piece.damaged_bytes
            advance(piece.stored_bytes)
            yield self._files[own.file], piece
        for file, damaged in zip(self._files, damaged_bytes, strict=True):
            tell_of_damage(file, damaged)

    def _spans(self) -> Iterator[tuple[_Span | None, _Span]]:
        """Each piece's lead-in, and its own. They depend on the log alone."""
        total_s = sum(each.elapsed_s[-1] for each in self._outlines if each.has_frames)
        piece_s = float(np.clip(total_s / _PIECES, *_PIECE_LIMITS_S))
        lead_s, lead = max(_LEAD_SHARE * piece_s, _LEAST_LEAD_S), None
        for number, (has_frames, marks, elapsed_s, _) in enumerate(self._outlines):
            edges = list(range(len(marks)))
            if has_frames:
                starts_s = np.linspace(0, elapsed_s[-1], max(round(elapsed_s[-1] / piece_s), 1) + 1)
                edges = sorted({*np.searchsorted(elapsed_s, starts_s[:-1]).tolist(), edges[-1]})
            for first, stop in pairwise(edges):
                yield lead, _Span(number, range(marks[first], marks[stop]))
                since = max(np.searchsorted(elapsed_s, elapsed_s[stop] - lead_s, "right") - 1, 0)
                lead = _Span(number, range(marks[since], marks[stop])) if has_frames else None

    def _task(self, lead: _Span | None, own: _Span) -> Task[Piece]:
        has_frames = self._outlines[own.file].has_frames
        name = f"{SAVED_AS}piece-{own.file}-{own.bundles.start}" if has_frames else ""
        if has_frames and self._reading.searches(self._files[own.file].label):
            return Task(partial(_searched, lead=lead, own=own), self._reading, name)
        return Task(partial(_without_frames, own=own), self._reading, name)


def _outline(reading: _Reading, file: LogFile, number: int) -> _Outline:
    topics = (below_vehicle(topic, reading.vehicle) or "" for topic in file.topics())
    has_frames, arrivals_ns = any(map(_is_frame, topics)), file.arrivals_ns()
    reading.scratch.save(f"{SAVED_AS}file-{number}", file)
    steps_s = np.diff(arrivals_ns, append=arrivals_ns[-1:]) * 1e-9
    elapsed_s = np.r_[0.0, steps_s.clip(0, _LONGEST_STEP_S).cumsum()]
    marks = np.arange(len(elapsed_s))
    if has_frames:
        marks = np.union1d(np.unique(elapsed_s // _MARK_S, return_index=True)[1], marks[-1:])
    return _Outline(has_frames, marks, elapsed_s[marks], file.damaged_bytes)


def _without_frames(reading: _Reading, own: _Span) -> Piece:
    def lightened(bundle: Bundle) -> Bundle:
        frames = [rows for topic, rows in bundle.by_topic() if _is_frame(topic)]
        return bundle.emptied(np.concatenate(frames)) if frames else bundle

    return _piece(reading, own, lightened)


def _searched(reading: _Reading, lead: _Span | None, own: _Span) -> Piece:
    core, picker = Core(build_actors(reading.config)), InputPicker(reading.from_frames)
    label = _surveyed(reading.scratch, own.file).label

    def messages_of(bundle: Bundle) -> Iterator[Message]:
        for _, topic, payload in bundle.messages():
            message = Message(topic, payload)
            if topic == "attitude":
                yield message
            elif picker.picks(label, message):
                yield Message(topic, b"") if _is_frame(topic) else message
                yield from (
                    each for each in core.answers(message) if each.topic.startswith("stars/")
                )

    def with_stars(bundle: Bundle) -> Bundle:
        return Bundle.of(messages_of(bundle))

    if lead:
        _piece(reading, lead, with_stars)
    return _piece(reading, own, with_stars)


def _piece(reading: _Reading, span: _Span, convert: Callable[[Bundle], Bundle]) -> Piece:
    bundles, latest_ns, stored_bytes, damaged_bytes = [], 0, 0, 0
    for whole in _surveyed(reading.scratch, span.file).read(span.bundles):
        if reading.scratch.has_stopped:
            raise CancelledError
        bundle = of_vehicle(whole, reading.vehicle)
        bundles.append(convert(bundle))
        latest_ns = int(bundle.table[:, ARRIVED_NS].max(initial=latest_ns))
        stored_bytes += whole.stored_bytes
        damaged_bytes += whole.damaged_bytes
    return Piece(Bundle.joined(bundles), latest_ns, stored_bytes, damaged_bytes)


@lru_cache(maxsize=2)
def _surveyed(scratch: Scratch, number: int) -> LogFile:
    return scratch.load(f"{SAVED_AS}file-{number}")


def _is_frame(topic: str) -> bool:
    return topic.startswith("frame/")
