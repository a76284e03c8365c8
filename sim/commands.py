"""The `sim` and `demo` commands. The main command line finds them through entry points."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rtattitude.cli.options import Frames, Port, Record, Speed, Url, check_speed, with_recording
from rtattitude.errors import InputError

if TYPE_CHECKING:
    from rtattitude.config.settings import Config

    from .scenario import Scenario
    from .simulation import Simulation

log = logging.getLogger("rtattitude.sim")

Duration = Annotated[float | None, typer.Option(metavar="S", help="Seconds of flight.")]
Seed = Annotated[int | None, typer.Option(min=0, help="In place of the scenario's seed.")]
Faults = Annotated[
    list[str] | None,
    typer.Option(
        "--fault", metavar="KIND[,KEY=VALUE]…", help="Add a fault: blind,start_s=5,duration_s=10."
    ),
]
ConfigFile = Annotated[
    str | None, typer.Option(metavar="FILE", help="In place of the config that the scenario names.")
]
_DEMO_S, _DEMO_WITH_PAGE_S = 30.0, 600.0
_SCENARIO_HELP = "A scenario file, or the name of a ready one, such as float."


def sim(
    scenario: Annotated[str, typer.Argument(metavar="SCENARIO", help=_SCENARIO_HELP)],
    config: ConfigFile = None,
    output: Annotated[
        Path | None,
        typer.Option("-o", "--output", metavar="LOG", help="Write a flight log, with no bus."),
    ] = None,
    url: Url = None,
    duration: Duration = None,
    seed: Seed = None,
    speed: Speed = 1.0,
    faults: Faults = None,
    centroids: Annotated[
        Path | None, typer.Option(metavar="CSV", help="Also write a survey's table of centroids.")
    ] = None,
    devices: Annotated[
        bool, typer.Option("--devices", help="Stand in for the config's devices, on their ports.")
    ] = False,
    follow: Annotated[
        bool, typer.Option("--follow", help="Take the true attitude from the topic truth.")
    ] = False,
) -> None:
    """Put a simulated flight's sensor packets on the bus, or into a log."""
    from rtattitude.bus.access import Bus
    from rtattitude.cli.signals import until_stopped
    from rtattitude.config.settings import Config, config_path, load_config

    from .bench import fly
    from .simulation import Simulation

    flight = _load(scenario, duration, seed, speed, faults)
    config = config or flight.config
    settings = load_config(config) if config else None
    if (devices or follow) and (output or speed != 1):
        raise InputError("--devices and --follow keep the outside world's time: no -o or --speed")
    if devices and not (config and settings):
        raise InputError("--devices needs a config with device tables. Give one with --config.")
    if centroids:
        _write_centroids(Simulation(flight), centroids, output)
    if output:
        _write_log(Simulation(flight), settings, output)
        return
    bus = Bus.of(settings or Config(), url)
    log.info("flying %g s onto %s, under %s", flight.duration_s, bus.address, bus.prefix)
    stand_ins = (settings, config_path(config).parent) if devices and config and settings else None
    behind_s = until_stopped(fly(flight, bus, speed, stand_ins, follow))
    if behind_s and behind_s > 1.0 and speed != float("inf"):
        log.warning("this computer ran %.1f s behind a speed of %g", behind_s, speed)


def _write_centroids(simulation: "Simulation", path: Path, log_path: Path | None) -> None:
    from rtattitude.formats.atomic import writing_whole

    if simulation.survey is None:
        raise InputError("--centroids needs a scenario with a [survey] table, such as sandwich")
    if log_path and path.resolve() == log_path.resolve():
        raise InputError("--centroids and -o must be two files")
    with writing_whole(path) as file:
        file.write(simulation.survey.as_csv())


def _write_log(simulation: "Simulation", config: "Config | None", path: Path) -> None:
    from rtattitude.config.export import as_toml
    from rtattitude.config.settings import Config
    from rtattitude.formats.logs.layout import Label
    from rtattitude.formats.logs.writer import whole_log
    from rtattitude.formats.progress import progress_bar

    from .timing import stamp_ns

    flight, prefix = simulation.scenario, f"rtattitude/{(config or Config()).vehicle}/"
    with (
        whole_log(
            path, prefix, Label("sim", "all", as_toml(config, path) if config else None)
        ) as writer,
        progress_bar(f"Flying {flight.duration_s:g} s", steps=100) as advance,
    ):
        percent = 0
        for arrival_s, message in simulation.messages():
            writer.add(stamp_ns(flight.start_ns, arrival_s), message)
            while percent < 100 * arrival_s / flight.duration_s:
                percent += 1
                advance()
    log.info("wrote %s: %.1f MB", path, path.stat().st_size / 1e6)


def demo(
    scenario: Annotated[str, typer.Option(help=_SCENARIO_HELP)] = "float",
    config: ConfigFile = None,
    duration: Duration = None,
    seed: Seed = None,
    speed: Speed = 1.0,
    faults: Faults = None,
    record: Record = None,
    frames: Frames = None,
    port: Port = None,
    no_browser: Annotated[
        bool, typer.Option("--no-browser", help="Keep to the terminal: never open a browser.")
    ] = False,
) -> None:
    """Fly a simulated gondola through the whole service, and watch it."""
    from rtattitude.bus.broker import free_port
    from rtattitude.config.operations import MonitorSettings
    from rtattitude.config.settings import load_config

    from .demo import can_open_browser, run_demo
    from .simulation import Simulation

    opens_browser = not no_browser and can_open_browser()
    if duration is None:
        duration = _DEMO_WITH_PAGE_S if opens_browser else _DEMO_S
    flight = _load(scenario, duration, seed, speed, faults)
    config = config or flight.config
    if config is None:
        raise InputError(f"{scenario} names no config for the service. Give one with --config.")
    # A demo must not touch a real flight's checkpoint, or add to its log.
    settings = load_config(config)
    no_log = settings.record.model_copy(update={"path": None})
    settings = settings.model_copy(
        update={
            "checkpoint": None,
            "record": no_log,
            "monitor": MonitorSettings(port=port or free_port()),
        }
    )
    settings = with_recording(settings, record, frames)
    logging.getLogger("rtattitude.service").setLevel(logging.ERROR)  # the view shows the rest
    view = run_demo(Simulation(flight), settings, speed, opens_browser)
    print(view.summary())
    raise typer.Exit(0 if view.score.count else 1)


def _load(
    name: str, duration_s: float | None, seed: int | None, speed: float, faults: list[str] | None
) -> "Scenario":
    from rtattitude.config.toml_file import as_model, key_values

    from .scenario import LONGEST_FLIGHT_S, Scenario, load_scenario

    check_speed(speed)
    if duration_s is not None and not 0.1 <= duration_s <= LONGEST_FLIGHT_S:
        raise InputError(f"--duration must be from 0.1 to {LONGEST_FLIGHT_S} s")
    fields = load_scenario(name).model_dump()
    for kind, *keys in (each.split(",") for each in faults or []):
        fields["faults"].append({"kind": kind, **key_values(keys)})
    given = {"duration_s": duration_s, "seed": seed}
    fields |= {key: value for key, value in given.items() if value is not None}
    return as_model(fields, Scenario, Path("--fault"))
