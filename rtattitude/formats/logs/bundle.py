"""Some megabytes of a log's messages at once, indexed by a kernel: a day has millions of them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from mcap.opcode import Opcode

from rtattitude.arrays import Array, Ints
from rtattitude.bus.packets import Message
from rtattitude.compiled import inner_kernel
from rtattitude.formats.logs.records import MESSAGE, RECORD

_RECORD_BYTES, _MESSAGE_BYTES = RECORD.size, MESSAGE.size
_MESSAGE, _CHANNEL = int(Opcode.MESSAGE), int(Opcode.CHANNEL)
_DECLARATION = -1  # in place of a channel's number
# The columns of a table of messages. The last two bound the payload.
CHANNEL, ARRIVED_NS, START, END = range(4)


class Bundle(NamedTuple):
    data: bytes
    table: Ints
    topics: Mapping[int, str]  # by channel
    stored_bytes: int = 0  # that it took up in the file
    damaged_bytes: int = 0

    @classmethod
    def of(cls, messages: Iterable[Message]) -> "Bundle":
        channels: dict[str, int] = {}
        payloads, rows, size = [], [], 0
        for topic, payload in messages:
            rows.append((channels.setdefault(topic, len(channels)), 0, size, size + len(payload)))
            payloads.append(payload)
            size += len(payload)
        table = np.array(rows, np.int64).reshape(-1, 4)
        return cls(b"".join(payloads), table, {number: topic for topic, number in channels.items()})

    @classmethod
    def joined(cls, bundles: Sequence["Bundle"]) -> "Bundle":
        if len(bundles) == 1:
            return bundles[0]
        channels, tables, size = dict[str, int](), [], 0
        for each in bundles:
            tables.append(each.table + np.array([0, 0, size, size]))
            for channel, topic in each.topics.items():
                is_own = each.table[:, CHANNEL] == channel
                tables[-1][is_own, CHANNEL] = channels.setdefault(topic, len(channels))
            size += len(each.data)
        topics = {number: topic for topic, number in channels.items()}
        return cls(b"".join(each.data for each in bundles), np.vstack(tables), topics)

    def messages(self) -> Iterator[tuple[int, str, bytes]]:
        """The time of arrival, the topic and the payload of each."""
        for channel, arrived_ns, start, end in self.table.tolist():
            yield arrived_ns, self.topics[channel], self.data[start:end]

    def by_topic(self) -> Iterator[tuple[str, Ints]]:
        """The rows of each topic that it has."""
        channels = self.table[:, CHANNEL]
        for topic in dict.fromkeys(self.topics[each] for each in np.unique(channels).tolist()):
            own = [channel for channel, name in self.topics.items() if name == topic]
            yield topic, np.flatnonzero(np.isin(channels, own))

    def payload(self, row: int) -> bytes:
        return self.data[self.table[row, START] : self.table[row, END]]

    def only(self, topics: Mapping[int, str]) -> "Bundle":
        is_kept = np.isin(self.table[:, CHANNEL], list(topics))
        return self._replace(table=self.table[is_kept], topics=topics)

    def emptied(self, rows: Ints) -> "Bundle":
        """Those messages stay, but their payloads are cut out of the data."""
        cuts = np.sort(self.table[rows, START:], axis=0)
        kept = np.r_[0, cuts.ravel(), len(self.data)].reshape(-1, 2).tolist()
        removed, table = np.r_[0, np.diff(cuts).cumsum()], self.table.copy()
        table[:, START:] -= removed[np.searchsorted(cuts[:, 1], table[:, START:], "right")]
        return self._replace(data=b"".join(self.data[a:b] for a, b in kept), table=table)

    def by_arrival(self) -> "Bundle":
        return self._replace(table=self.table[self.table[:, ARRIVED_NS].argsort(kind="stable")])


class RecordIndex(NamedTuple):
    """The records of some blocks, before their channels are known."""

    data: bytes
    table: Ints
    damaged_bytes: int

    def declarations(self) -> set[bytes]:
        rows = self.table[self.table[:, CHANNEL] == _DECLARATION]
        return {self.data[start:end] for start, end in rows[:, START:].tolist()}


def index_of(blocks: Sequence[bytes]) -> RecordIndex:
    data, ends = b"".join(blocks), np.cumsum([len(block) for block in blocks])
    table = np.empty((len(data) // _RECORD_BYTES + 1, 4), np.int64)
    count, damaged_bytes = _index(np.frombuffer(data, np.uint8), ends, table)
    return RecordIndex(data, table[:count].copy(), damaged_bytes)


def bundle_of(
    index: RecordIndex, topics: Mapping[int, str | None], stored_bytes: int, damaged_bytes: int
) -> Bundle:
    """Messages of no known channel count as damage."""
    orphans = index.table[~np.isin(index.table[:, CHANNEL], [_DECLARATION, *topics])]
    damaged_bytes += index.damaged_bytes + int(
        (orphans[:, END] - orphans[:, START] + _MESSAGE_BYTES).sum()
    )
    readable = {channel: topic for channel, topic in topics.items() if topic}
    return Bundle(index.data, index.table, {}, stored_bytes, damaged_bytes).only(readable)


@inner_kernel
def _index(data: Array, ends: Ints, table: Ints) -> tuple[int, int]:
    """A record that overruns its block spoils the rest of that block, and no other."""
    place = count = damaged_bytes = 0
    for end in ends:
        while place + _RECORD_BYTES <= end:
            start, length = place + _RECORD_BYTES, _little_endian(data, place + 1, 8)
            if not 0 <= length <= end - start:
                break
            row = table[count]
            if data[place] == _CHANNEL:
                row[CHANNEL], row[ARRIVED_NS], row[START] = _DECLARATION, 0, start
                row[END], count = start + length, count + 1
            elif data[place] == _MESSAGE and length >= _MESSAGE_BYTES:
                row[CHANNEL], row[START] = _little_endian(data, start, 2), start + _MESSAGE_BYTES
                row[ARRIVED_NS] = _little_endian(data, start + 6, 8) & (2**63 - 1)
                row[END], count = start + length, count + 1
            place = start + length
        damaged_bytes, place = damaged_bytes + end - place, end
    return count, damaged_bytes


@inner_kernel
def _little_endian(data: Array, place: int, size: int) -> int:
    value = 0
    for byte in range(size):
        value |= int(np.int64(data[place + byte])) << 8 * byte
    return value
