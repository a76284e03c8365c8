"""Reads flight logs, ours or another program's, and all that is left of a damaged one."""

import heapq
import logging
import struct
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import BinaryIO, NamedTuple

from mcap.opcode import Opcode

from rtattitude.bus.packets import Message
from rtattitude.config.settings import Config
from rtattitude.config.toml_file import parse_toml
from rtattitude.errors import InputError
from rtattitude.logs import records
from rtattitude.logs.layout import CONFIG, ENCODING, METADATA, VERSION, Label, later_parts
from rtattitude.logs.records import CHUNK, MAGIC, MESSAGE, RECORD, Damaged, Record, text_at

# Messages that are in no chunk are read in runs of about this size.
_RUN_BYTES = 1_000_000
_LOOK_AHEAD = 2_000  # messages

log = logging.getLogger(__name__)


class Entry(NamedTuple):
    arrived_ns: int
    topic: str  # in full
    payload: bytes


class _Block(NamedTuple):
    first_ns: int
    start: int
    length: int
    is_chunk: bool


class LogFile:
    """Opening it reads only the records' headers."""

    def __init__(self, path: Path) -> None:
        self.path, self.label = path, Label()
        self.is_whole = False  # it ends as it should
        self.damaged_bytes = self._stray_bytes = 0  # all so far, and those outside chunks
        self._blocks: list[_Block] = []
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

    def entries(self) -> Iterator[Entry]:
        """In the order of arrival. In our own logs that is the file's, even if time stepped."""
        self.damaged_bytes = self._stray_bytes
        try:
            with self.path.open("rb") as file:
                if self.label.source:
                    for block in self._blocks:
                        yield from self._read(file, block)
                else:
                    yield from self._merged(file)
        except OSError as error:
            raise InputError(f"{self.path}: {error.strerror}") from None

    def _merged(self, file: BinaryIO) -> Iterator[Entry]:
        if not self._topics and self._blocks != sorted(self._blocks):
            # With no summary, a block may need a channel that only an earlier one declares.
            for block in self._blocks:
                self._read(file, block)
            self.damaged_bytes = self._stray_bytes
        waiting: list[tuple[int, int, int, Entry]] = []
        for block in sorted(self._blocks):
            while waiting and waiting[0][0] < block.first_ns:
                yield heapq.heappop(waiting)[-1]
            for number, entry in enumerate(self._read(file, block)):
                heapq.heappush(waiting, (entry.arrived_ns, block.start, number, entry))
        while waiting:
            yield heapq.heappop(waiting)[-1]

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
            self._blocks.append(_Block(first_ns, start, length, is_chunk=True))
        elif opcode == Opcode.MESSAGE:
            t_ns = MESSAGE.unpack(file.read(min(length, MESSAGE.size)))[2]
            block = _Block(t_ns, start - RECORD.size, RECORD.size + length, is_chunk=False)
            run = self._blocks[-1] if self._blocks and not self._blocks[-1].is_chunk else None
            if run and run.start + run.length == block.start and run.length < _RUN_BYTES:
                self._blocks.pop()
                block = run._replace(
                    first_ns=min(run.first_ns, t_ns), length=run.length + block.length
                )
            self._blocks.append(block)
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

    def _read(self, file: BinaryIO, block: _Block) -> list[Entry]:
        file.seek(block.start)
        data, entries = file.read(block.length), []
        try:
            data = records.unpacked(data) if block.is_chunk else data
            for opcode, start, end in records.records_in(data):
                if opcode == Opcode.CHANNEL:
                    self._declare(data[start:end])
                elif opcode == Opcode.MESSAGE and end - start >= MESSAGE.size:
                    channel, _, t_ns, _ = MESSAGE.unpack_from(data, start)
                    if topic := self._topics.get(channel):
                        entries.append(Entry(t_ns, topic, data[start + MESSAGE.size : end]))
                    elif channel not in self._topics:
                        self.damaged_bytes += end - start
        except Damaged:
            self.damaged_bytes += block.length
        return entries


class FlightLog:
    """Files in the order given. A recording's first part brings its later ones."""

    def __init__(self, paths: Sequence[Path]) -> None:
        files: dict[Path, LogFile] = {}
        for path in paths:
            first = files.setdefault(path.resolve(), LogFile(path))
            if first.label.source == "record" or not first.is_whole:
                for part in later_parts(path).values():
                    files.setdefault(part.resolve(), LogFile(part))
        self.files = list(files.values())

    def config(self) -> Config | None:
        for file in self.files:
            if file.label.config is not None:
                return parse_toml(file.label.config, Config, file.path)
        return None

    def entries(self) -> Iterator[tuple[LogFile, Entry]]:
        for file in self.files:
            for entry in file.entries():
                yield file, entry
            if file.damaged_bytes:
                log.warning("%s: %d damaged bytes were passed over", file.path, file.damaged_bytes)
            if not file.is_whole:
                log.warning("%s was cut short, and is read up to the cut", file.path)

    def messages(self, vehicle: str) -> Iterator[tuple[LogFile, int, Message]]:
        prefix = f"rtattitude/{self.vehicle_for(vehicle)}/"
        for file, (arrived_ns, topic, payload) in self.entries():
            if topic.startswith(prefix) or not topic.startswith("rtattitude/"):
                yield file, arrived_ns, Message(topic.removeprefix(prefix), payload)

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
