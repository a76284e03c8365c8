"""Writes one MCAP file: compressed chunks, each with a checksum, and an index at the end."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import BinaryIO

from mcap.data_stream import RecordBuilder
from mcap.records import Channel
from mcap.writer import Writer

from rtattitude.bus.packets import Message
from rtattitude.errors import InputError
from rtattitude.formats.atomic import replacing, writing
from rtattitude.formats.logs.layout import CONFIG, ENCODING, METADATA, VERSION, Label
from rtattitude.formats.logs.reader import LogFile

# A file that is cut short loses the chunk that the cut falls in.
CHUNK_NS = 400_000_000
_CHUNK_BYTES = 4_000_000
_NO_SCHEMA = 0


class LogWriter:
    def __init__(self, file: BinaryIO, prefix: str, label: Label) -> None:
        self._mcap, self._prefix = Writer(file, chunk_size=_CHUNK_BYTES), prefix
        self._file = file
        self._channels: dict[str, int] = {}
        self._chunk_ns: int | None = None
        self._mcap.start(library=f"rtattitude {version('rtattitude')}")
        self._mcap.add_metadata(
            METADATA, {"version": str(VERSION), "source": label.source, "frames": label.frames}
        )
        if label.config is not None:
            self._mcap.add_attachment(0, 0, CONFIG, "application/toml", label.config.encode())

    def add(self, arrived_ns: int, message: Message) -> None:
        if self._chunk_ns is not None and abs(arrived_ns - self._chunk_ns) >= CHUNK_NS:
            self.flush()
        if message.topic not in self._channels:
            self._channels[message.topic] = self._declare(self._prefix + message.topic)
        self._chunk_ns = arrived_ns if self._chunk_ns is None else self._chunk_ns
        self._mcap.add_message(
            self._channels[message.topic], arrived_ns, message.payload, arrived_ns
        )

    def _declare(self, topic: str) -> int:
        """Outside the chunk too, so that one bad chunk can't orphan all the topic's messages."""
        number, copy = self._mcap.register_channel(topic, ENCODING, _NO_SCHEMA), RecordBuilder()
        Channel(number, topic, ENCODING, {}, _NO_SCHEMA).write(copy)
        self._file.write(copy.end())
        return number

    def flush(self) -> None:
        self._mcap.flush()
        self._chunk_ns = None

    def finish(self) -> None:
        self._mcap.finish()


@contextmanager
def whole_log(path: Path, prefix: str, label: Label) -> Iterator[LogWriter]:
    """A log that can be made again. It appears whole, and replaces only another of its kind."""
    with writing(path):
        if path.is_file() and path.stat().st_size and _source_of(path) != label.source:
            raise InputError(
                f"{path} exists, and `{label.source}` did not write it. "
                "Remove it, or choose another name."
            )
        with replacing(path) as file:
            writer = LogWriter(file, prefix, label)
            yield writer
            writer.finish()


def _source_of(path: Path) -> str:
    try:
        return LogFile(path).label.source
    except InputError:
        return ""
