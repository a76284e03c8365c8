"""A ROS 1 or ROS 2 bag, through rosbags: which topic is a sensor's, and its messages."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rtattitude.config.settings import Config
from rtattitude.errors import InputError
from rtattitude.extras import needed
from rtattitude.formats import ros_names as ros

# By a sensor's table: the messages that it may have, the best first.
_KINDS = {
    "gyros": (ros.IMU,),
    "accelerometers": (ros.IMU,),
    "magnetometers": (ros.FIELD,),
    "cameras": (ros.IMAGE, ros.COMPRESSED, ros.CLOUD),
    "gps": (ros.FIX,),
    "joints": (ros.JOINTS,),
    "trackers": (ros.POSE,),
    **dict.fromkeys(("sun_sensors", "earth_sensors", "headings"), (ros.VECTOR,)),
}
_TELLING = ros.IMU, ros.FIELD, ros.IMAGE, ros.COMPRESSED, ros.FIX, ros.JOINTS  # by their type alone

log = logging.getLogger(__name__)


def is_bag(path: Path) -> bool:
    return path.suffix.lower() in (".bag", ".db3", ".mcap") or (path / "metadata.yaml").is_file()


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    readers, types = (needed(f"rosbags.{each}", "a ROS bag") for each in ("highlevel", "typesys"))
    if not path.exists():
        raise InputError(f"{path}: no such file")
    try:
        # Bags from before Iron don't carry their messages' definitions.
        store = types.get_typestore(types.Stores.ROS2_HUMBLE)
        with readers.AnyReader([path], default_typestore=store) as reader:
            yield reader
    except InputError:
        raise
    except Exception as error:  # each of its formats has its own, for a file that is damaged
        raise InputError(f"{path} can't be read as a ROS bag ({error!s:.200})") from None


class Bag:
    def __init__(self, path: Path) -> None:
        self.path = path
        with _opened(path) as reader:
            self.kinds: dict[str, str] = {
                each.topic: each.msgtype for each in reader.connections if each.msgcount
            }

    @property
    def is_ours(self) -> bool:
        """From `export`, which logs all the samples of a packet at one time."""
        return ros.CONFIG_TOPIC in self.kinds

    def topic_of(self, table: str, name: str, given: str | None, is_alone: bool) -> str | None:
        """That which is given, or has the sensor's name, or is the only one that it could be."""
        kinds = _KINDS[table]
        if given is not None:
            topic = next((each for each in self.kinds if each.strip("/") == given.strip("/")), "")
            if self.kinds.get(topic) not in kinds:
                raise InputError(
                    f"{self.path} has no {_short(kinds)} on {given:.100}. {self.listing}"
                )
            return topic
        for part in ("", "image_raw", "stars"):
            if self.kinds.get(topic := ros.ros_topic(table, name, part)) in kinds:
                return topic
        for kind in (each for each in kinds if each in _TELLING and not self.is_ours):
            found = [topic for topic, each in self.kinds.items() if each == kind]
            if len(found) > 1 or (found and not is_alone):
                raise InputError(
                    f"{self.path}: {table}.{name} could be on {' or '.join(found):.200}. "
                    f"Set topic under [{table}.{name}] in an import file."
                )
            if found:
                return found[0]
        return None

    def sources_for(self, config: Config) -> dict[str, dict[str, dict[str, Any]]]:
        """As an import file would have them: for each sensor that it has anything of."""
        sources: dict[str, dict[str, dict[str, Any]]] = {}
        for table, _, name in (each.partition(".") for each in config.sensors):
            if topic := self.topic_of(table, name, None, len(getattr(config, table)) == 1):
                sources.setdefault(table, {})[name] = {"file": self.path, "topic": topic}
            else:
                log.warning("%s has nothing for %s.%s", self.path, table, name)
        if not sources:
            raise InputError(f"{self.path} has none of the config's sensors. {self.listing}")
        return sources

    @property
    def listing(self) -> str:
        topics = ", ".join(f"{topic} ({_short([kind])})" for topic, kind in self.kinds.items())
        return f"It has {topics or 'no messages':.600}."

    def messages(self, topics: Sequence[str]) -> Iterator[tuple[int, str, Any]]:
        """Each with the time at which it was logged, and its type."""
        with _opened(self.path) as reader:
            wanted = [each for each in reader.connections if each.topic in topics]
            for connection, logged_ns, data in reader.messages(wanted):
                yield logged_ns, connection.msgtype, reader.deserialize(data, connection.msgtype)


def _short(kinds: Sequence[str]) -> str:
    return " or ".join(kind.rpartition("/")[2] for kind in kinds)
