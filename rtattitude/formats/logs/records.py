"""MCAP's records, read with no trust in the file (mcap.dev/spec).

The library's readers stop at the first fault, and believe the sizes that a file states. A flight
log may have been cut by a power failure, or have a bad block in the middle.
"""

import io
import mmap
import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

import lz4.frame
import zstandard
from mcap.opcode import Opcode

MAGIC = b"\x89MCAP0\r\n"
MOST_BYTES = 2**30  # of one record, packed or unpacked

RECORD = struct.Struct("<BQ")  # opcode, length
MESSAGE = struct.Struct("<HIQQ")  # channel, sequence, log time, publish time
CHUNK = struct.Struct("<QQQI")  # first and last log time, unpacked size, checksum
_ZSTD_MARK = b"\x04\x00\x00\x00zstd"  # what follows that in a compressed chunk
_FOOTER_BYTES = 20
_KNOWN, _FIRST_PRIVATE = range(Opcode.HEADER, 0x20), 0x80


class Damaged(Exception):
    """A record that makes no sense."""


class Record(NamedTuple):
    opcode: int  # 0 for bytes that belong to no record
    start: int  # of its body
    length: int


def records_in_file(file: BinaryIO, size: int) -> Iterator[Record]:
    """It ends with the footer, if the file is whole. Past damage, it looks for the next chunk."""
    place = len(MAGIC)
    while place + RECORD.size <= size:
        file.seek(place)
        opcode, length = RECORD.unpack(file.read(RECORD.size))
        start = place + RECORD.size
        is_known = opcode in _KNOWN or opcode >= _FIRST_PRIVATE
        if not is_known or length > min(size - start, MOST_BYTES):
            after = _next_chunk(file, place + 1)
            if after is None:
                return
            yield Record(0, place, after - place)
            place = after
            continue
        yield Record(opcode, start, length)
        place = start + length
        if opcode == Opcode.FOOTER and place + len(MAGIC) >= size:
            return


def has_footer(file: BinaryIO, size: int) -> bool:
    """Whether it ends as it should."""
    file.seek(max(size - RECORD.size - _FOOTER_BYTES - len(MAGIC), 0))
    end = file.read()
    return end.startswith(RECORD.pack(Opcode.FOOTER, _FOOTER_BYTES)) and end.endswith(MAGIC)


def field_at(data: bytes, place: int, length_bytes: int = 4) -> tuple[bytes, int]:
    """A string or byte field, and the place after it."""
    start = place + length_bytes
    end = start + int.from_bytes(data[place:start], "little")
    if end > len(data):
        raise Damaged
    return data[start:end], end


def text_at(data: bytes, place: int) -> tuple[str, int]:
    raw, place = field_at(data, place)
    return raw.decode(errors="replace"), place


def unpacked(chunk: bytes) -> bytes:
    """The records inside a chunk."""
    compression, place = text_at(chunk, CHUNK.size)
    data, (*_, size, checksum) = field_at(chunk, place, 8)[0], CHUNK.unpack_from(chunk)
    if size > MOST_BYTES or compression not in ("", "zstd", "lz4"):
        raise Damaged
    try:
        if compression == "zstd":
            data = (
                zstandard.ZstdDecompressor().stream_reader(data, read_across_frames=True).read(size)
            )
        elif compression == "lz4":
            data = lz4.frame.LZ4FrameFile(io.BytesIO(data)).read(size)
    except (zstandard.ZstdError, RuntimeError, EOFError):
        raise Damaged from None
    if len(data) != size or (checksum and zlib.crc32(data) != checksum):
        raise Damaged
    return data


def _next_chunk(file: BinaryIO, place: int) -> int | None:
    ahead = RECORD.size + CHUNK.size
    with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        while (found := data.find(_ZSTD_MARK, place + ahead)) >= 0:
            if data[found - ahead] == Opcode.CHUNK:
                return found - ahead
            place = found - ahead + 1
    return None
