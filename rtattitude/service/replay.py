"""Picks out of a flight log what the service took in, so that it can do its work again."""

from collections.abc import Iterator

from rtattitude.bus import internal
from rtattitude.bus.packets import LIST_BYTES, Message, unpack
from rtattitude.errors import InputError
from rtattitude.logs.reader import FlightLog

_OUTPUTS = ("attitude", "status", "quality", "health", "event", "ack", *internal.TOPICS)


def inputs_of(
    log: FlightLog, vehicle: str, from_frames: bool | None
) -> Iterator[tuple[int, Message]]:
    """Each with the time of its arrival.

    A log may have both frames and the star lists that were made from them. Unless `from_frames`
    says otherwise, the frames are used if the log has them all.
    """
    has_frames: set[str] = set()
    for file, arrived_ns, message in log.messages(vehicle):
        kind, _, sensor = message.topic.partition("/")
        if kind == "frame":
            if not (file.label.frames in ("", "all") if from_frames is None else from_frames):
                continue
            has_frames.add(sensor)
        elif kind in _OUTPUTS or (kind == "stars" and sensor in has_frames and _is_made(message)):
            continue
        yield arrived_ns, message


def _is_made(stars: Message) -> bool:
    """By the service, and not by a camera."""
    try:
        return "guided" in unpack(stars.payload, LIST_BYTES)
    except InputError:
        return False
