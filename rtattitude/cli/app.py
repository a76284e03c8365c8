"""The `rtattitude` command. Each subcommand imports what it needs when it runs."""

import gc
import io
import logging
import os
import signal
import sys
from importlib.metadata import entry_points, version
from typing import Annotated

import typer

from rtattitude.cli.bridge import bridge, export
from rtattitude.cli.calibrate import calibrate
from rtattitude.cli.command import command
from rtattitude.cli.diagnose import diagnose
from rtattitude.cli.listen import listen
from rtattitude.cli.monitor import monitor, watch
from rtattitude.cli.plan import plan
from rtattitude.cli.reconstruct import compare, import_, reconstruct
from rtattitude.cli.record import record
from rtattitude.cli.replay import inspect, replay
from rtattitude.cli.run import run
from rtattitude.cli.solve import solve
from rtattitude.errors import InputError

BAD_INPUT = 2


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"rtattitude {version('rtattitude')}")
        raise typer.Exit


def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Real-time attitude from star cameras, gyros and GPS."""


def build_app() -> typer.Typer:
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_options)
    for each in (run, solve, monitor, watch, listen, command, record, replay, inspect, diagnose):
        app.command()(each)
    for name, after in (("import", import_), ("reconstruct", reconstruct), ("compare", compare)):
        app.command(name)(after)
    app.command()(export)
    app.add_typer(bridge, name="bridge")
    app.add_typer(calibrate, name="calibrate")
    app.add_typer(plan, name="plan")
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
        build_app()(prog_name="rtattitude")
    except InputError as error:
        print(f"rtattitude: {error}", file=sys.stderr)
        sys.exit(BAD_INPUT)
    finally:
        # The work is over. A signal that lands while Python tidies up would print a traceback.
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_DFL)
