"""Puts the service together on a real bus: all of its actors, or this computer's share."""

import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from rtattitude.bus.access import Bus
from rtattitude.config.operations import CheckpointSettings
from rtattitude.config.settings import Config
from rtattitude.errors import InputError
from rtattitude.formats.stored.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from rtattitude.service.actor import Actor
from rtattitude.service.downlink import Downlink
from rtattitude.service.estimator.actor import EstimatorActor
from rtattitude.service.host import Host, host_for
from rtattitude.service.latency import tune_for_latency
from rtattitude.service.offline import actor_names, build_actors
from rtattitude.service.recorder import Recorder
from rtattitude.service.status.actor import StatusActor
from rtattitude.service.warm_up import warm_up

_RECORDER_WAIT_S, _CHECKPOINT_POLL_S = 2.0, 0.1
_NEEDS = {
    "recorder": "It needs --record, or a path under [record].",
    "downlink": "It needs a [downlink] table in the config.",
}


def chosen_actors(config: Config, only: Sequence[str]) -> list[str]:
    """`only` has names, or lists of them with commas. With none, it is all."""
    cameras = [f"camera.{name}" for name in config.cameras]
    known = [StatusActor.name, *actor_names(config), *[Recorder.name] * bool(config.record.path)]
    known += [Downlink.name] * bool(config.downlink)
    chosen = []
    for name in (n for each in only for n in ([each] if each in known else each.split(","))):
        name = name.strip().replace("cameras.", "camera.", 1)
        name = f"camera.{name}" if name not in known and name in config.cameras else name
        if name not in (*known, "camera", "cameras"):
            needs = _NEEDS.get(name, f"There are {', '.join(known)}.")
            raise InputError(f"--only: there is no actor {name!r:.70}. {needs}")
        chosen += [name] if name in known else cameras
    return [name for name in known if name in chosen or not only]


@contextmanager
def running_service(config: Config, bus: Bus, names: Sequence[str]) -> Iterator[list[Host]]:
    """These actors run until the block ends. The status on the bus says when all are ready."""
    keeping = config.checkpoint if EstimatorActor.name in names else None
    actors = build_actors(
        config, names, read_checkpoint(keeping.path, config.vehicle) if keeping else None
    )
    hosts: list[Host] = []
    with ExitStack() as stack:

        def start(actor: Actor) -> None:
            hosts.append(stack.enter_context(host_for(actor, bus, speaks_up=not hosts)))

        # First in and last out, so that it misses nothing of the others.
        if Recorder.name in names and config.record.path:
            recorder = Recorder(config, bus, config.record.path)
            stack.enter_context(recorder.recording)
            start(recorder)
        if Downlink.name in names:
            start(Downlink(config))
        if StatusActor.name in names:
            start(StatusActor(config, actor_names(config)))
        if actors:
            warm_up(config)
        tune_for_latency()
        deadline_s = time.monotonic() + _RECORDER_WAIT_S
        while hosts and not hosts[0].is_connected and time.monotonic() < deadline_s:
            time.sleep(0.01)
        for actor in actors:
            if keeping and isinstance(actor, EstimatorActor):
                stack.enter_context(_keeping_checkpoints(actor, keeping))
            start(actor)
        yield hosts


@contextmanager
def _keeping_checkpoints(estimator: EstimatorActor, settings: CheckpointSettings) -> Iterator[None]:
    """On a thread of its own, since a disk can stall for far longer than a gyro can wait."""
    ending = threading.Event()
    written: Checkpoint | None = None

    def write() -> None:
        nonlocal written
        if (checkpoint := estimator.checkpoint) != written:
            try:
                write_checkpoint(checkpoint, settings.path)
                written, estimator.trouble = checkpoint, None
            except OSError as error:
                estimator.trouble = f"can't write the checkpoint {settings.path}: {error.strerror}"

    def keep() -> None:
        due_s = 0.0
        while True:
            # A restart must never count from a `resets` that a controller has seen already.
            now = estimator.checkpoint
            is_urgent = written and (written.resets, written.load) != (now.resets, now.load)
            if time.monotonic() >= due_s or (is_urgent and not estimator.trouble):
                due_s = time.monotonic() + settings.every_s
                write()
            if ending.wait(_CHECKPOINT_POLL_S):
                write()
                return

    thread = threading.Thread(target=keep, name="checkpoint", daemon=True)
    thread.start()
    try:
        yield
    finally:
        ending.set()
        thread.join(timeout=5.0)
