"""`rtattitude listen`."""

import asyncio
import base64
import json
import math
import os
import sys
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated

import typer

from rtattitude.cli.options import ConfigName, Url
from rtattitude.cli.signals import until_stopped
from rtattitude.errors import InputError

if TYPE_CHECKING:
    from rtattitude.bus.access import Bus
    from rtattitude.bus.downlink.receiver import Receiver
    from rtattitude.bus.packets import Message

_DEEPEST = 32


def listen(
    config: ConfigName,
    topics: Annotated[
        list[str],
        typer.Argument(metavar="TOPIC…", help="Below the vehicle's prefix; + and # work."),
    ],
    count: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Stop after this many.")
    ] = None,
    timeout: Annotated[
        float | None,
        typer.Option(metavar="S", min=0, help="Stop after this long; exit 1 if none came."),
    ] = None,
    url: Url = None,
) -> None:
    """Print packets as JSON, one to a line. The downlink is unpacked into what it carries."""
    from rtattitude.bus.access import Bus
    from rtattitude.bus.downlink.receiver import Receiver
    from rtattitude.config.settings import load_config

    for topic in topics:
        levels = topic.split("/")
        is_mixed = any(len(level) > 1 and {*level} & {*"+#"} for level in levels)
        if not topic or not topic.isprintable() or is_mixed or "#" in levels[:-1]:
            raise InputError(
                f"{topic!r} is not a topic. A + stands alone in its level, and a # comes last."
            )
    settings = load_config(config)
    printed = until_stopped(
        _print(Bus.of(settings, url), topics, Receiver(settings), count, timeout)
    )
    raise typer.Exit(printed == 0)


async def _print(
    bus: "Bus", topics: list[str], receiver: "Receiver", count: int | None, timeout_s: float | None
) -> int:
    from rtattitude.bus.link import connected
    from rtattitude.bus.subscriber import Subscriber

    printed, is_done = 0, asyncio.Event()

    def take(message: "Message") -> None:
        nonlocal printed
        for line in _lines(message, receiver):
            if is_done.is_set():
                return
            try:
                print(json.dumps(line), flush=True)
            except BrokenPipeError:  # as when `head` has had enough
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
                is_done.set()
            printed += 1
            if printed == count:
                is_done.set()

    async with connected(Subscriber(bus, topics, take)):
        with suppress(TimeoutError):
            await asyncio.wait_for(is_done.wait(), timeout_s)
    return printed


def _lines(message: "Message", receiver: "Receiver") -> list[dict[str, object]]:
    from rtattitude.bus.packets import FRAME_BYTES, unpack

    try:
        messages = receiver.expand(message.payload) if message.topic == "downlink" else [message]
        return [
            {"topic": topic, "packet": _plain(unpack(payload, FRAME_BYTES))}
            for topic, payload in messages
        ]
    except InputError as error:
        return [{"topic": message.topic, "malformed": str(error)}]


def _plain(value: object, depth: int = 0) -> object:
    """Bytes become base64, and what JSON has no number for becomes null."""
    if depth > _DEEPEST:
        raise InputError("it is nested too deeply to print")
    if isinstance(value, dict):
        return {str(_plain(key)): _plain(each, depth + 1) for key, each in value.items()}
    if isinstance(value, list):
        return [_plain(each, depth + 1) for each in value]
    if isinstance(value, bytes):
        return base64.b64encode(value).decode()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else repr(value)
