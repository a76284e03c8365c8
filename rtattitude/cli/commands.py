"""The subcommands. Each imports what it needs when it runs."""

from importlib import import_module
from typing import Annotated

import typer

# By name: the module that has each command or group of them, and what it is called there.
_COMMANDS = {
    "run": "run.run",
    "warm": "warm.warm",
    "solve": "solve.solve",
    "monitor": "monitor.monitor",
    "watch": "monitor.watch",
    "listen": "listen.listen",
    "command": "command.command",
    "record": "record.record",
    "replay": "replay.replay",
    "inspect": "replay.inspect",
    "diagnose": "diagnose.diagnose",
    "import": "reconstruct.import_",
    "reconstruct": "reconstruct.reconstruct",
    "compare": "reconstruct.compare",
    "export": "bridge.export",
    "bridge": "bridge.bridge",
    "calibrate": "calibrate.calibrate",
    "plan": "plan.plan",
}


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"rtattitude {version('rtattitude')}")
        raise typer.Exit


def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Real-time attitude from star cameras, gyros and GPS."""


def build_app(wanted: str = "") -> typer.Typer:
    """With just the `wanted` command, if it is one of ours. That starts sooner."""
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_options)
    for name in [wanted] if wanted in _COMMANDS else _COMMANDS:
        module, _, own = _COMMANDS[name].partition(".")
        found = getattr(import_module(f"rtattitude.cli.{module}"), own)
        if isinstance(found, typer.Typer):
            app.add_typer(found, name=name)
        else:
            app.command(name)(found)
    if wanted not in _COMMANDS:
        from importlib.metadata import entry_points

        for entry in entry_points(group="rtattitude.commands"):
            app.command(entry.name)(entry.load())
    return app
