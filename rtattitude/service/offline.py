"""Runs the actors with no bus: one message at a time, each to its end. It is exactly repeatable."""

from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Iterator
from functools import lru_cache, partial
from itertools import chain

from rtattitude.bus.packets import Message
from rtattitude.config.settings import Config
from rtattitude.formats.stored.checkpoint import Checkpoint
from rtattitude.service.actor import Actor
from rtattitude.service.camera.actor import CameraActor
from rtattitude.service.estimator.actor import EstimatorActor
from rtattitude.service.identifier.actor import Identifier

_MOST_TOPICS = 256


def actor_names(config: Config) -> list[str]:
    """Those that an attitude depends on."""
    return [EstimatorActor.name, Identifier.name, *(f"camera.{name}" for name in config.cameras)]


def build_actors(
    config: Config, names: Container[str] | None = None, checkpoint: Checkpoint | None = None
) -> list[Actor]:
    makers: list[Callable[[], Actor]] = [
        partial(EstimatorActor, config, checkpoint),
        partial(Identifier, config),
        *(partial(CameraActor, config, name) for name in config.cameras),
    ]
    named = zip(actor_names(config), makers, strict=True)
    return [make() for name, make in named if names is None or name in names]


class Core:
    def __init__(self, actors: Iterable[Actor]) -> None:
        self._listeners = defaultdict[str, list[Actor]](list)
        for actor in actors:
            for topic in actor.topics:
                self._listeners[topic].append(actor)
        self.hearing = lru_cache(_MOST_TOPICS)(self._hearing)

    def _hearing(self, topic: str) -> list[Actor]:
        kind, _, name = topic.partition("/")
        wildcard = "" if "/" in name else f"{kind}/+"
        return self._listeners.get(topic) or self._listeners.get(wildcard, [])

    def answers(self, arrival: Message) -> list[Message]:
        """Everything that the actors publish because of it."""
        messages = [arrival]
        for message in messages:
            for actor in self.hearing(message.topic):
                messages += actor.handle(message)  # and so are handled in their turn
        return messages[1:]


def run_offline(actors: Iterable[Actor], messages: Iterable[Message]) -> Iterator[Message]:
    return chain.from_iterable(map(Core(actors).answers, messages))
