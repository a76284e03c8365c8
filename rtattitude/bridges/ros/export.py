"""A flight log as a ROS 2 bag."""

import logging
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rtattitude.bridges.ros.encoding import Encoder, RosMessage
from rtattitude.bridges.ros.translator import RosTranslator
from rtattitude.bus.packets import Message
from rtattitude.config.export import as_toml
from rtattitude.config.settings import Config
from rtattitude.errors import InputError
from rtattitude.extras import needed
from rtattitude.formats.atomic import writing_folder
from rtattitude.formats.logs.reader import FlightLog
from rtattitude.formats.ros_names import CONFIG_TOPIC
from rtattitude.service.offline import Core, build_actors
from rtattitude.service.replay import InputPicker
from rtattitude.service.warm_up import warm_up

_BAG_VERSION = 8  # the older of the two that rosbags writes

log = logging.getLogger(__name__)


def export(flight: FlightLog, config: Config, folder: Path) -> Counter[str]:
    """Returns how many messages each topic has."""
    bags, encoder, translator = (
        needed("rosbags.rosbag2", "export"),
        Encoder(),
        RosTranslator(config),
    )
    if folder.exists() and not (folder.is_dir() and not any(folder.iterdir())):
        raise InputError(f"{folder} exists. Remove it, or choose another name.")
    counts, malformed, connections = Counter[str](), Counter[str](), dict[str, Any]()

    def write(t_ns: int, message: RosMessage, is_latched: bool = False) -> None:
        if message.topic not in connections:
            connections[message.topic] = bag.add_connection(
                message.topic,
                message.kind,
                typestore=encoder.store,
                offered_qos_profiles=[_latched()] if is_latched else [],
            )
        bag.write(connections[message.topic], t_ns, encoder.cdr(message))
        counts[message.topic] += 1

    storage = bags.StoragePlugin.MCAP
    with (
        writing_folder(folder) as draft,
        bags.Writer(draft, version=_BAG_VERSION, storage_plugin=storage) as bag,
    ):
        for arrived_ns, message in _with_attitudes(flight, config):
            if not counts:
                text = {"data": as_toml(config, folder)}
                write(arrived_ns, RosMessage(CONFIG_TOPIC, "std_msgs/msg/String", text), True)
                write(arrived_ns, translator.sensors.mounts(arrived_ns), True)
            try:
                messages = translator.of(message)
            except InputError:
                malformed[message.topic] += 1
                continue
            for each in messages:
                write(arrived_ns, each)
        if not counts:
            raise InputError(f"{flight.files[0].path} has no packets in msgpack")
    for topic, count in malformed.most_common(20):
        log.warning("%d packets on %r are malformed, or not in the config", count, topic)
    return counts


def _with_attitudes(flight: FlightLog, config: Config) -> Iterator[tuple[int, Message]]:
    """If the log has none, they are those of a replay."""
    core, picker = None, InputPicker(None)
    if not any(each.topic == "attitude" for _, _, each in flight.messages(config.vehicle)):
        log.info("the log has no attitudes, so they are found now")
        core = Core(build_actors(config))
        warm_up(config)
    for file, arrived_ns, message in flight.messages(config.vehicle):
        yield arrived_ns, message
        if core and picker.picks(file.label, message):
            for answer in core.answers(message):
                if answer.topic in ("attitude", "event"):
                    yield arrived_ns, answer


def _latched() -> Any:
    """So that a node which joins a playback late still gets it."""
    ros = needed("rosbags.interfaces")
    never = ros.QosTime(0, 0)
    return ros.Qos(
        history=ros.QosHistory.KEEP_LAST,
        depth=1,
        reliability=ros.QosReliability.RELIABLE,
        durability=ros.QosDurability.TRANSIENT_LOCAL,
        deadline=never,
        lifespan=never,
        liveliness=ros.QosLiveliness.AUTOMATIC,
        liveliness_lease_duration=never,
        avoid_ros_namespace_conventions=False,
    )
