"""Runs the actors with no bus: one message at a time, each to its end. It is exactly repeatable."""

from collections import defaultdict, deque
from collections.abc import Iterable, Iterator

from rtattitude.bus.packets import Message
from rtattitude.config.settings import Config
from rtattitude.service.actor import Actor
from rtattitude.service.camera import CameraActor
from rtattitude.service.estimator import Estimator
from rtattitude.service.identifier import Identifier


def build_actors(config: Config) -> list[Actor]:
    cameras = [CameraActor(config, name) for name in config.cameras]
    return [Estimator(config), Identifier(config), *cameras]


def run_offline(actors: Iterable[Actor], messages: Iterable[Message]) -> Iterator[Message]:
    """Everything that the actors publish in answer to `messages`."""
    listeners = defaultdict[str, list[Actor]](list)
    for actor in actors:
        for topic in actor.topics:
            listeners[topic].append(actor)
    for arrival in messages:
        queue = deque([arrival])
        while queue:
            message = queue.popleft()
            wildcard = f"{message.topic.partition('/')[0]}/+"
            for actor in listeners.get(message.topic) or listeners.get(wildcard, []):
                answers = list(actor.handle(message))
                queue.extend(answers)
                yield from answers
