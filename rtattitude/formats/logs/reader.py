"""Reads flight logs, ours or another program's, and all that is left of a damaged one."""

import logging
import struct
from array import array
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
from mcap.opcode import Opcode

from rtattitude.arrays import Array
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
    start: int
    length: int
    is_chunk: int


class LogFile:
    """Opening it reads only the records' headers."""

    def __init__(self, path: Path) -> None:
        self.path, self.label = path, Label()
        self.is_whole = False  # it ends as it should
        self.damaged_bytes = self._stray_bytes = 0  # all so far, and those outside chunks
        self._blocks = array("Q")  # their fields, end to end: a day has 200,000 of them
        self._topics: dict[int, str | None] = {}  # None if not in msgpack
        try:
            with path.open("rb") as file:
                if not MAGIC.startswith(file.read(len(MAGIC))):
                    raise InputError(
                        f"{path} is not a flight log: it doesn't begin as MCAP files do"
                    )
                self._survey(file, path.stat().st_size)
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}") from None

    @property
    def first_ns(self) -> int:
        """When its first message arrived."""
        return self._blocks[0] if self._blocks else 0

    @property
    def stored_bytes(self) -> int:
        return sum(self._blocks[2::4])

    def entries(self) -> Iterator[Entry]:
        for bundle in self.bundles():
            yield from map(Entry._make, bundle.messages())

    def bundles(self) -> Iterator[Bundle]:
        """In the order of arrival. In our own logs that is the file's, even if time stepped."""
        blocks = np.frombuffer(self._blocks, np.uint64).reshape(-1, 4)
        try:
            with self.path.open("rb") as file:
                if not self.label.source and (blocks[1:, 0] < blocks[:-1, 0]).any():
                    if not self._topics:
                        # With no summary, a block may need a channel that an earlier one declares.
                        for _ in self._bundled(file, blocks):
                            pass
                    blocks = blocks[blocks[:, 0].argsort(kind="stable")]
                self.damaged_bytes = self._stray_bytes
                yield from self._bundled(file, blocks)
        except OSError as error:
            raise InputError(f"{self.path}: {error.strerror}") from None

    def _bundled(self, file: BinaryIO, blocks: Array) -> Iterator[Bundle]:
        parts: list[bytes] = []
        size = stored = latest_ns = 0
        for fields in blocks:
            block = _Extent(*fields.tolist())
            is_in_order = self.label.source or block.first_ns >= latest_ns
            if size > (_BUNDLE_BYTES if is_in_order else _MOST_BUNDLE_BYTES):
                yield self._bundle(parts, stored)
                parts, size, stored = [], 0, 0
            parts.append(self._read(file, block))
            size, stored = size + len(parts[-1]), stored + block.length
            if not self.label.source:
                latest_ns = max(latest_ns, index_of(parts[-1:]).latest_ns)
        if parts:
            yield self._bundle(parts, stored)

    def _read(self, file: BinaryIO, block: _Extent) -> bytes:
        file.seek(block.start)
        data = file.read(block.length)
        try:
            return records.unpacked(data) if block.is_chunk else data
        except Damaged:
            self.damaged_bytes += block.length
            return b""

    def _bundle(self, parts: list[bytes], stored_bytes: int) -> Bundle:
        index = index_of(parts)
        for body in index.declarations():
            try:
                self._declare(body)
            except Damaged:
                self.damaged_bytes += len(body)
        bundle, lost_bytes = bundle_of(index, self._topics, stored_bytes)
        self.damaged_bytes += lost_bytes
        return bundle if self.label.source else bundle.by_arrival()

    def _survey(self, file: BinaryIO, size: int) -> None:
        for record in records.records_in_file(file, size):
            self.is_whole = record.opcode == Opcode.FOOTER
            try:
                self._note(file, record)
            except (Damaged, struct.error):
                self._stray_bytes += record.length

    def _note(self, file: BinaryIO, record: Record) -> None:
        """The file is at the record's body."""
        opcode, start, length = record
        if opcode == 0:
            raise Damaged
        if opcode == Opcode.CHUNK:
            first_ns = CHUNK.unpack(file.read(min(length, CHUNK.size)))[0]
            self._blocks.extend(_Extent(first_ns, start, length, is_chunk=True))
        elif opcode == Opcode.MESSAGE:
            t_ns = MESSAGE.unpack(file.read(min(length, MESSAGE.size)))[2]
            block = _Extent(t_ns, start - RECORD.size, RECORD.size + length, is_chunk=False)
            run = _Extent(*self._blocks[-4:]) if self._blocks and not self._blocks[-1] else None
            if run and run.start + run.length == block.start and run.length < _RUN_BYTES:
                del self._blocks[-4:]
                block = run._replace(
                    first_ns=min(run.first_ns, t_ns), length=run.length + block.length
                )
            self._blocks.extend(block)
        elif opcode == Opcode.CHANNEL:
            self._declare(file.read(length))
        elif opcode == Opcode.METADATA:
            self._read_metadata(file.read(length))
        elif opcode == Opcode.ATTACHMENT and length < _RUN_BYTES:
            body = file.read(length)
            name, place = text_at(body, 16)
            text = records.field_at(body, text_at(body, place)[1], 8)[0].decode(errors="replace")
            self.label = self.label._replace(config=text) if name == CONFIG else self.label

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
            if file.damaged_bytes:
                log.warning("%s: %d damaged bytes were passed over", file.path, file.damaged_bytes)
            if not file.is_whole:
                log.warning("%s was cut short, and is read up to the cut", file.path)

    def entries(self) -> Iterator[tuple[LogFile, Entry]]:
        for file, bundle in self.bundles():
            for entry in bundle.messages():
                yield file, Entry._make(entry)

    def bundles_of(self, vehicle: str) -> Iterator[tuple[LogFile, Bundle]]:
        """With only its messages, and their topics as from below its name."""
        prefix = f"rtattitude/{self.vehicle_for(vehicle)}/"
        for file, bundle in self.bundles():
            topics = {
                channel: topic.removeprefix(prefix)
                for channel, topic in bundle.topics.items()
                if topic.startswith(prefix) or not topic.startswith("rtattitude/")
            }
            yield file, bundle.only(topics)

    def messages(self, vehicle: str) -> Iterator[tuple[LogFile, int, Message]]:
        for file, bundle in self.bundles_of(vehicle):
            for arrived_ns, topic, payload in bundle.messages():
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
