"""Reads flight logs, ours or another program's, and all that is left of a damaged one."""

import logging
import os
import struct
from array import array
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
from mcap.opcode import Opcode

from rtattitude.arrays import Array, Ints
from rtattitude.bus.packets import Message
from rtattitude.config.settings import Config
from rtattitude.config.toml_file import parse_toml
from rtattitude.errors import InputError
from rtattitude.formats.logs import records
from rtattitude.formats.logs.bundle import Bundle, bundle_of, index_of
from rtattitude.formats.logs.layout import CONFIG, ENCODING, METADATA, VERSION, Label, later_parts
from rtattitude.formats.logs.records import CHUNK, MAGIC, MESSAGE, RECORD, Damaged, Record, text_at

# Messages that are in no chunk are read in runs of about this size.
_RUN_BYTES = 1_000_000
# A bundle ends at this size, unless another program's next block has earlier messages.
_BUNDLE_BYTES, _MOST_BUNDLE_BYTES = 4_000_000, 200_000_000
_LOOK_AHEAD = 2_000  # messages

log = logging.getLogger(__name__)


class Entry(NamedTuple):
    arrived_ns: int
    topic: str  # in full
    payload: bytes


class _Extent(NamedTuple):
    first_ns: int
    last_ns: int
    start: int
    length: int
    unpacked_bytes: int
    is_chunk: int


class LogFile:
    """Opening one of ours reads only its two ends. Its bundles can be read in any order."""

    def __init__(self, path: Path) -> None:
        self.path, self._absolute, self.label = path, path.absolute(), Label()
        self.first_ns = 0  # when its first message arrived
        self.damaged_bytes = self._stray_bytes = 0  # all so far, and those outside chunks
        self._blocks = array("Q")  # their fields, end to end: a day has 200,000 of them
        self._edges: list[int] = []  # the first block of each bundle, and the end of the last
        self._topics: dict[int, str | None] = {}  # None if not in msgpack
        with self._opened() as file:
            if not MAGIC.startswith(file.read(len(MAGIC))):
                raise InputError(f"{path} is not a flight log: it doesn't begin as MCAP files do")
            self.stored_bytes = file.seek(0, os.SEEK_END)
            self.is_whole = records.has_footer(file, self.stored_bytes)
            self._survey(file, is_label_enough=True)

    def entries(self) -> Iterator[Entry]:
        for bundle in self.bundles():
            yield from map(Entry._make, bundle.messages())

    def bundles(self) -> Iterator[Bundle]:
        """In the order of arrival. In our own logs that is the file's, even if time stepped."""
        count, self.damaged_bytes = len(self.arrivals_ns()), self._stray_bytes
        for bundle in self.read(range(count)):
            self.damaged_bytes += bundle.damaged_bytes
            yield bundle

    def arrivals_ns(self) -> Ints:
        """When each bundle begins."""
        if not self._edges:
            with self._opened() as file:
                self._survey(file, is_label_enough=False)
        self.damaged_bytes = max(self.damaged_bytes, self._stray_bytes)
        return (self._table()[self._edges[:-1], 0] & 2**63 - 1).astype(np.int64)

    def topics(self) -> set[str]:
        """With no summary, a block may need a channel that only an earlier one declares."""
        if len(self.arrivals_ns()) and not self._topics:
            deque(self.read(range(len(self._edges) - 1)), maxlen=0)
        return set(filter(None, self._topics.values()))

    def read(self, numbers: range) -> Iterator[Bundle]:
        with self._opened() as file:
            for number in numbers:
                blocks = self._table()[slice(*self._edges[number : number + 2])].tolist()
                yield self._bundle(file, list(map(_Extent._make, blocks)))

    @contextmanager
    def _opened(self) -> Iterator[BinaryIO]:
        try:
            with self._absolute.open("rb") as file:
                yield file
        except OSError as error:
            raise InputError(f"{self.path}: {error.strerror}") from None

    def _table(self) -> Array:
        return np.frombuffer(self._blocks, np.uint64).reshape(-1, len(_Extent._fields))

    def _bundle(self, file: BinaryIO, blocks: list[_Extent]) -> Bundle:
        parts, damaged_bytes = [], 0
        for block in blocks:
            file.seek(block.start)
            data = file.read(block.length)
            try:
                parts.append(records.unpacked(data) if block.is_chunk else data)
            except Damaged:
                damaged_bytes += block.length
        index = index_of(parts or [b""])
        for body in index.declarations():
            try:
                self._declare(body)
            except Damaged:
                damaged_bytes += len(body)
        bundle = bundle_of(index, self._topics, sum(each.length for each in blocks), damaged_bytes)
        return bundle if self.label.source else bundle.by_arrival()

    def _survey(self, file: BinaryIO, is_label_enough: bool) -> None:
        """It reads only the records' headers."""
        self._blocks, self._stray_bytes = array("Q"), 0
        for record in records.records_in_file(file, self.stored_bytes):
            try:
                self._note(file, record)
            except (Damaged, struct.error):
                self._stray_bytes += record.length
            if is_label_enough and self._blocks and self.label.source and self.label.config:
                self.first_ns = self._blocks[0]
                return
        self.first_ns = self._blocks[0] if self._blocks else 0
        self._edges, firsts_ns = _edges_of(self._table(), True), self._table()[:, 0]
        if not self.label.source:
            if (firsts_ns[1:] < firsts_ns[:-1]).any():
                self.topics()
                self._blocks = array("Q", self._table()[firsts_ns.argsort(kind="stable")].tobytes())
            self._edges = _edges_of(self._table(), False)

    def _note(self, file: BinaryIO, record: Record) -> None:
        """The file is at the record's body."""
        opcode, start, length = record
        if opcode == 0:
            raise Damaged
        if opcode == Opcode.CHUNK:
            first_ns, last_ns, size, _ = CHUNK.unpack(file.read(min(length, CHUNK.size)))
            self._blocks.extend((first_ns, last_ns, start, length, size, True))
        elif opcode == Opcode.MESSAGE:
            t_ns = MESSAGE.unpack(file.read(min(length, MESSAGE.size)))[2]
            self._note_message(t_ns, start - RECORD.size, RECORD.size + length)
        elif opcode == Opcode.CHANNEL:
            self._declare(file.read(length))
        elif opcode == Opcode.METADATA:
            self._read_metadata(file.read(length))
        elif opcode == Opcode.ATTACHMENT and length < _RUN_BYTES:
            body = file.read(length)
            name, place = text_at(body, 16)
            text = records.field_at(body, text_at(body, place)[1], 8)[0].decode(errors="replace")
            self.label = self.label._replace(config=text) if name == CONFIG else self.label

    def _note_message(self, t_ns: int, start: int, length: int) -> None:
        first_ns, last_ns, fields = t_ns, t_ns, len(_Extent._fields)
        run = _Extent(*self._blocks[-fields:]) if self._blocks and not self._blocks[-1] else None
        if run and run.start + run.length == start and run.length < _RUN_BYTES:
            del self._blocks[-fields:]
            first_ns, last_ns = min(run.first_ns, t_ns), max(run.last_ns, t_ns)
            start, length = run.start, run.length + length
        self._blocks.extend((first_ns, last_ns, start, length, length, False))

    def _read_metadata(self, body: bytes) -> None:
        name, place = text_at(body, 0)
        if name != METADATA:
            return
        pairs, place, fields = records.field_at(body, place)[0], 0, {}
        while place < len(pairs):
            key, place = text_at(pairs, place)
            fields[key], place = text_at(pairs, place)
        written = fields.get("version", "")
        if written.isascii() and written.isdigit() and int(written[:9]) > VERSION:
            raise InputError(
                f"{self.path} is a log of version {written:.9}, and this release reads up to "
                f"{VERSION}. Install a newer rtattitude."
            )
        self.label = self.label._replace(
            source=fields.get("source", ""), frames=fields.get("frames", "")
        )

    def _declare(self, body: bytes) -> None:
        topic, place = text_at(body, 4)
        is_ours = text_at(body, place)[0] == ENCODING
        self._topics[int.from_bytes(body[:2], "little")] = topic if is_ours else None


def _edges_of(blocks: Array, is_in_order: bool) -> list[int]:
    """Where the blocks are parted into bundles."""
    edges, size, latest_ns = [0], 0, 0
    for number, fields in enumerate(blocks):
        first_ns, last_ns, _, _, unpacked_bytes, _ = fields.tolist()
        if size > (_BUNDLE_BYTES if is_in_order or first_ns >= latest_ns else _MOST_BUNDLE_BYTES):
            edges.append(number)
            size = 0
        size, latest_ns = size + unpacked_bytes, max(latest_ns, last_ns)
    return [*edges, len(blocks)] if len(blocks) else edges


def tell_of_damage(file: LogFile, damaged_bytes: int) -> None:
    if damaged_bytes:
        log.warning("%s: %d damaged bytes were passed over", file.path, damaged_bytes)
    if not file.is_whole:
        log.warning("%s was cut short, and is read up to the cut", file.path)


def below_vehicle(topic: str, vehicle: str) -> str | None:
    """None if it is another vehicle's."""
    prefix = f"rtattitude/{vehicle}/"
    is_own = topic.startswith(prefix) or not topic.startswith("rtattitude/")
    return topic.removeprefix(prefix) if is_own else None


def of_vehicle(bundle: Bundle, vehicle: str) -> Bundle:
    """With only its messages, and their topics as from below its name."""
    topics = ((channel, below_vehicle(topic, vehicle)) for channel, topic in bundle.topics.items())
    return bundle.only({channel: topic for channel, topic in topics if topic is not None})


class FlightLog:
    """Files in the order given, or `by_time`. A recording's first part brings its later ones."""

    def __init__(self, paths: Sequence[Path], by_time: bool = False) -> None:
        files: dict[Path, LogFile] = {}
        given = list(map(LogFile, paths))
        for first in sorted(given, key=lambda file: file.first_ns) if by_time else given:
            path = first.path
            first = files.setdefault(path.resolve(), first)
            if first.label.source == "record" or not first.is_whole:
                for part in later_parts(path).values():
                    files.setdefault(part.resolve(), LogFile(part))
        self.files = list(files.values())

    def config(self) -> Config | None:
        for file in self.files:
            if file.label.config is not None:
                return parse_toml(file.label.config, Config, file.path)
        return None

    def bundles(self) -> Iterator[tuple[LogFile, Bundle]]:
        for file in self.files:
            for bundle in file.bundles():
                yield file, bundle
            tell_of_damage(file, file.damaged_bytes)

    def entries(self) -> Iterator[tuple[LogFile, Entry]]:
        for file, bundle in self.bundles():
            for entry in bundle.messages():
                yield file, Entry._make(entry)

    def messages(self, vehicle: str) -> Iterator[tuple[LogFile, int, Message]]:
        vehicle = self.vehicle_for(vehicle)
        for file, bundle in self.bundles():
            for arrived_ns, topic, payload in of_vehicle(bundle, vehicle).messages():
                yield file, arrived_ns, Message(topic, payload)

    def vehicle_for(self, wanted: str) -> str:
        """That one, unless the log begins with just one other."""
        seen: set[str] = set()
        for file in self.files:
            for _, topic, _ in islice(file.entries(), _LOOK_AHEAD):
                if topic.startswith("rtattitude/"):
                    seen.add(topic.split("/")[1])
                if wanted in seen:
                    return wanted
        if len(seen) > 1:
            raise InputError(
                f"the log has the vehicles {', '.join(sorted(seen)):.200}, and not {wanted}. "
                "Give a config that names one of them."
            )
        return seen.pop() if seen else wanted
