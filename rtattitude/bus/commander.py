"""Sends commands, each again and again until it is answered. Its id keeps it from being redone."""

import asyncio
import secrets
from collections.abc import Collection
from contextlib import suppress
from typing import Any

from rtattitude.bus.operations import COMMANDS, AckPacket, Command, SetCamera
from rtattitude.bus.packets import VERSION, Message, decode, validated
from rtattitude.bus.publisher import Publisher
from rtattitude.config.values import checked_name
from rtattitude.errors import InputError

_RESEND_S = 0.5


def command_of(
    action: str, fields: dict[str, Any], cameras: Collection[str] | None
) -> tuple[Command, str]:
    """And its topic. `cameras` are the config's, if that is known."""
    kinds, topic, fields = COMMANDS | {"set_camera": SetCamera}, "command", dict(fields)
    if action not in kinds:
        raise InputError(f"there is no command {action:.60}. There are {', '.join(kinds)}.")
    if kinds[action] is SetCamera:
        only = next(iter(cameras)) if cameras and len(cameras) == 1 else ""
        camera = str(fields.pop("sensor", only)).removeprefix("cameras.")
        if cameras is not None and camera not in cameras:
            raise InputError(f"name a camera. There are {', '.join(cameras) or 'none'}.")
        topic = f"command/cameras/{checked_name('sensor', camera)}"
    known = [key for key in kinds[action].model_fields if key not in ("id", "do")]
    if unknown := [key for key in fields if key not in known]:
        raise InputError(
            f"{action} has no {unknown[0]:.60}. It takes {', '.join(known) or 'nothing'}."
        )
    fields |= {"v": VERSION, "id": secrets.token_hex(8), "do": action}
    return validated(kinds[action], fields), topic


class Commander:
    """Give `hear` what comes on `ack`."""

    def __init__(self, link: Publisher) -> None:
        self._link = link
        self._waiting: dict[str | int | None, asyncio.Future[AckPacket]] = {}

    def hear(self, message: Message) -> None:
        with suppress(InputError):
            ack = decode(AckPacket, message.payload)
            if answer := self._waiting.pop(ack.id, None):
                answer.set_result(ack)

    async def send(self, command: Command, topic: str, timeout_s: float) -> AckPacket | None:
        self._waiting[command.id] = answer = asyncio.get_running_loop().create_future()
        try:
            async with asyncio.timeout(timeout_s):
                while not answer.done():
                    self._link.publish(command.on(topic))
                    await asyncio.wait([answer], timeout=_RESEND_S)
        except TimeoutError:
            return None
        finally:
            self._waiting.pop(command.id, None)
        return answer.result()
