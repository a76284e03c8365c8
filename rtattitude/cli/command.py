"""`rtattitude command`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from rtattitude.cli.options import ConfigName, Url
from rtattitude.cli.signals import until_stopped
from rtattitude.errors import InputError


def command(
    config: ConfigName,
    action: Annotated[
        str,
        typer.Argument(
            metavar="DO",
            help="reset, enable, disable, set_attitude, launch, load, unload or set_camera.",
        ),
    ],
    values: Annotated[
        list[str] | None,
        typer.Argument(metavar="[SENSOR or LOAD] [KEY=VALUE]…", help="As in heading_deg=87.5."),
    ] = None,
    url: Url = None,
    timeout: Annotated[
        float, typer.Option(metavar="S", min=0, help="How long to wait for the answer.")
    ] = 5.0,
) -> None:
    """Send the running service a command, and print its answer."""
    from rtattitude.bus.access import Bus
    from rtattitude.bus.commander import Commander, command_of
    from rtattitude.bus.link import connected
    from rtattitude.bus.operations import AckPacket
    from rtattitude.bus.publisher import Publisher
    from rtattitude.bus.subscriber import Subscriber
    from rtattitude.config.settings import load_config
    from rtattitude.config.toml_file import key_values

    fields = key_values(each for each in values or [] if "=" in each)
    if len(names := [each for each in values or [] if "=" not in each]) > 1:
        raise InputError(f"{names[1]!r} should have the form KEY=VALUE")
    settings = load_config(config)
    if action == "load":
        from rtattitude.formats.stored.loads import command_fields

        if not names:
            raise InputError("name the load's file, which `rtattitude plan stars -o` writes")
        wanted = [each.partition("=")[2] for each in values or [] if each.startswith("objective=")]
        fields.pop("objective", None)
        fields = command_fields(Path(names[0]), wanted[-1] if wanted else None, settings) | fields
    elif names:
        fields["sensor"] = names[0]
    checked, topic = command_of(action.replace("-", "_"), fields, settings.cameras)
    bus = Bus.of(settings, url)
    commander = Commander(out := Publisher(bus))

    async def send() -> AckPacket | None:
        async with connected(Subscriber(bus, ["ack"], commander.hear), out):
            return await commander.send(checked, topic, timeout)

    ack = until_stopped(send())
    if ack is None:
        who = "the service" if topic == "command" else "`hil`"
        advice = f"Is {who} running, and may this user command it?"
        print(f"rtattitude: no answer. {advice}", file=sys.stderr)
        raise typer.Exit(1)
    if not ack.ok:
        raise InputError(f"refused: {ack.text}")
    print(ack.text)
