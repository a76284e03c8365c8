"""The `rtattitude` command. Each subcommand imports what it needs when it runs."""

import gc
import io
import logging
import os
import signal
import sys
from importlib import import_module
from typing import Annotated

import typer

from rtattitude.errors import InputError

BAD_INPUT = 2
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


def main() -> None:
    # The matrices here are tiny. BLAS's spinning threads would only take a core from the gyro.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Loading makes many objects and no garbage. Collecting less often saves a sixth of a start.
    gc.set_threshold(50_000)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="replace")  # not every terminal has ° or ″
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%H:%M:%S"))
    logging.getLogger("rtattitude").addHandler(handler)
    logging.getLogger("rtattitude").setLevel(logging.INFO)

    try:
        build_app(*sys.argv[1:2])(prog_name="rtattitude")
    except InputError as error:
        print(f"rtattitude: {error}", file=sys.stderr)
        sys.exit(BAD_INPUT)
    finally:
        # The work is over. A signal that lands while Python tidies up would print a traceback.
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_DFL)
