"""`rtattitude command`."""

import asyncio
import secrets
import sys
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated

import typer

from rtattitude.cli.options import ConfigName, Url
from rtattitude.cli.signals import until_stopped
from rtattitude.errors import InputError

if TYPE_CHECKING:
    from rtattitude.bus.access import Bus
    from rtattitude.bus.operations import AckPacket, Order
    from rtattitude.config.settings import Config

_RESEND_S = 0.5


def command(
    config: ConfigName,
    action: Annotated[
        str,
        typer.Argument(
            metavar="DO", help="reset, enable, disable, set_attitude, launch or set_camera."
        ),
    ],
    values: Annotated[
        list[str] | None,
        typer.Argument(metavar="[SENSOR] [KEY=VALUE]…", help="As in heading_deg=87.5."),
    ] = None,
    url: Url = None,
    timeout: Annotated[
        float, typer.Option(metavar="S", min=0, help="How long to wait for the answer.")
    ] = 5.0,
) -> None:
    """Send the running service a command, and print its answer."""
    from rtattitude.bus.access import Bus
    from rtattitude.config.settings import load_config

    settings = load_config(config)
    order = _order(action.replace("-", "_"), values or [], settings)
    ack = until_stopped(_send(*order, Bus.of(settings, url), timeout))
    if ack is None:
        print(
            "rtattitude: no answer. Is the service running, and may this user command it?",
            file=sys.stderr,
        )
        raise typer.Exit(1)
    if not ack.ok:
        raise InputError(f"refused: {ack.text}")
    print(ack.text)


def _order(action: str, values: list[str], config: "Config") -> tuple["Order", str]:
    """And its topic."""
    from rtattitude.bus.operations import ORDERS, SetCamera
    from rtattitude.bus.packets import VERSION, validated
    from rtattitude.config.toml_file import key_values

    kinds, topic = ORDERS | {"set_camera": SetCamera}, "command"
    if action not in kinds:
        raise InputError(f"there is no command {action}. There are {', '.join(kinds)}.")
    fields = key_values(each for each in values if "=" in each)
    if names := [each for each in values if "=" not in each]:
        if len(names) > 1:
            raise InputError(f"{names[1]!r} should have the form KEY=VALUE")
        fields["sensor"] = names[0]
    if kinds[action] is SetCamera:
        only = next(iter(config.cameras)) if len(config.cameras) == 1 else ""
        camera = str(fields.pop("sensor", only)).removeprefix("cameras.")
        if camera not in config.cameras:
            raise InputError(f"name a camera. There are {', '.join(config.cameras) or 'none'}.")
        topic = f"command/cameras/{camera}"
    known = [key for key in kinds[action].model_fields if key not in ("id", "do")]
    if unknown := [key for key in fields if key not in known]:
        raise InputError(f"{action} has no {unknown[0]}. It takes {', '.join(known) or 'nothing'}.")
    fields |= {"v": VERSION, "id": secrets.token_hex(8), "do": action}
    return validated(kinds[action], fields), topic


async def _send(order: "Order", topic: str, bus: "Bus", timeout_s: float) -> "AckPacket | None":
    """It is sent until it is answered. Its id keeps it from being done twice."""
    from rtattitude.bus.link import Link, connected
    from rtattitude.bus.operations import AckPacket
    from rtattitude.bus.packets import Message, decode

    answer: asyncio.Future[AckPacket] = asyncio.get_running_loop().create_future()

    def hear(message: Message) -> None:
        with suppress(InputError):
            if (ack := decode(AckPacket, message.payload)).id == order.id and not answer.done():
                answer.set_result(ack)

    link = Link(bus, ["ack"], hear)
    async with connected(link):
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                while not answer.done():
                    link.publish(order.on(topic))
                    await asyncio.wait([answer], timeout=_RESEND_S)
    return answer.result() if answer.done() else None
