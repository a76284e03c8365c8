"""The `sim` and `demo` commands. The main command line finds them through entry points."""

import logging
from typing import TYPE_CHECKING, Annotated

import typer

from rtattitude.errors import InputError

if TYPE_CHECKING:
    from .scenario import Scenario

log = logging.getLogger("rtattitude.sim")

Duration = Annotated[float | None, typer.Option(metavar="S", help="Seconds of flight.")]
Seed = Annotated[int | None, typer.Option(min=0, help="In place of the scenario's seed.")]
Speed = Annotated[float, typer.Option(help="Seconds of flight per second; inf for no pauses.")]
ConfigFile = Annotated[
    str | None, typer.Option(metavar="FILE", help="In place of the config that the scenario names.")
]
_SCENARIO_HELP = "A scenario file, or the name of a ready one, such as float."


def sim(
    scenario: Annotated[str, typer.Argument(metavar="SCENARIO", help=_SCENARIO_HELP)],
    config: ConfigFile = None,
    url: Annotated[str | None, typer.Option(help="The broker, in place of the config's.")] = None,
    duration: Duration = None,
    seed: Seed = None,
    speed: Speed = 1.0,
) -> None:
    """Put a simulated flight's sensor packets on the bus."""
    from rtattitude.bus.address import Address
    from rtattitude.bus.link import Bus
    from rtattitude.cli.signals import until_stopped
    from rtattitude.config.settings import Config, load_config

    from .playback import play
    from .simulation import Simulation

    flight = _load(scenario, duration, seed, speed)
    config = config or flight.config
    settings = load_config(config) if config else Config()
    bus = Bus(Address.parse(url) if url else settings.bus.address, settings.vehicle)
    simulation = Simulation(flight)
    log.info("flying %g s onto %s, under %s", flight.duration_s, bus.address, bus.prefix)
    behind_s = until_stopped(play(simulation.messages(), bus, speed))
    if behind_s and behind_s > 1.0 and speed != float("inf"):
        log.warning("this computer ran %.1f s behind a speed of %g", behind_s, speed)


def demo(
    scenario: Annotated[str, typer.Option(help=_SCENARIO_HELP)] = "float",
    config: ConfigFile = None,
    duration: Duration = 30.0,
    seed: Seed = None,
    speed: Speed = 1.0,
    no_browser: Annotated[
        bool, typer.Option("--no-browser", help="Keep to the terminal: never open a browser.")
    ] = False,
) -> None:
    """Fly a simulated gondola through the whole service, and watch it."""
    from rtattitude.config.settings import load_config

    from .demo import run_demo
    from .simulation import Simulation

    flight = _load(scenario, duration, seed, speed)
    config = config or flight.config
    if config is None:
        raise InputError(f"{scenario} names no config for the service. Give one with --config.")
    settings = load_config(config)
    logging.getLogger("rtattitude.service.status").setLevel(logging.WARNING)  # the view shows it
    view = run_demo(Simulation(flight), settings, speed)
    print(view.summary())
    raise typer.Exit(0 if view.score.count else 1)


def _load(name: str, duration_s: float | None, seed: int | None, speed: float) -> "Scenario":
    from .scenario import LONGEST_FLIGHT_S, load_scenario

    if not speed > 0:
        raise InputError(f"--speed must be above 0; got {speed:g}")
    if duration_s is not None and not 0 < duration_s <= LONGEST_FLIGHT_S:
        raise InputError(f"--duration must be above 0 and at most {LONGEST_FLIGHT_S} s")
    given = {"duration_s": duration_s, "seed": seed}
    changes = {key: value for key, value in given.items() if value is not None}
    return load_scenario(name).model_copy(update=changes)
