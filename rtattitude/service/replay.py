"""Picks out of a flight log what the service took in, so that it can do its work again."""

from collections import defaultdict, deque
from collections.abc import Iterator
from contextlib import suppress

from rtattitude.bus import internal
from rtattitude.bus.packets import FRAME_BYTES, LIST_BYTES, Message, unpack
from rtattitude.errors import InputError
from rtattitude.formats.logs.layout import Label
from rtattitude.formats.logs.reader import FlightLog

_FRAMES_KEPT, _STACK_NS = 1_000, 100
OUTPUTS = (
    "attitude",
    "status",
    "pointing",
    "quality",
    "calibration",
    "health",
    "innovation",
    "event",
    "ack",
    "preview",
    "named",
    "downlink",
    *internal.TOPICS,
)


class InputPicker:
    """A log may have both frames and the star lists that were made from them.

    Unless `from_frames` says otherwise, the frames are used if all were to be kept. A list stands
    in for a lost one.
    """

    def __init__(self, from_frames: bool | None) -> None:
        self._from_frames = from_frames
        self._frames_ns = defaultdict[str, deque[int]](lambda: deque(maxlen=_FRAMES_KEPT))

    def uses_frames(self, label: Label) -> bool:
        return label.frames in ("", "all") if self._from_frames is None else self._from_frames

    def picks(self, label: Label, message: Message) -> bool:
        kind, _, sensor = message.topic.partition("/")
        if kind == "frame":
            if is_used := self.uses_frames(label):
                self._frames_ns[sensor].append(_time_of(message, FRAME_BYTES, "pixels"))
            return is_used
        if kind == "stars" and sensor in self._frames_ns:
            # Only the service's lists have this key. A stack's is stamped a few ns after a frame.
            t_ns, recent = _time_of(message, LIST_BYTES, "guided"), self._frames_ns[sensor]
            return not (t_ns and any(0 <= t_ns - each <= _STACK_NS for each in reversed(recent)))
        return kind not in OUTPUTS


def inputs_of(
    log: FlightLog, vehicle: str, from_frames: bool | None
) -> Iterator[tuple[int, Message]]:
    """Each with the time of its arrival."""
    picker = InputPicker(from_frames)
    for file, arrived_ns, message in log.messages(vehicle):
        if picker.picks(file.label, message):
            yield arrived_ns, message


def _time_of(message: Message, most_bytes: int, needed_key: str) -> int:
    """Zero if it is not such a packet."""
    with suppress(InputError):
        fields = unpack(message.payload, most_bytes)
        if needed_key in fields and isinstance(t_ns := fields.get("t_ns"), int):
            return t_ns
    return 0
