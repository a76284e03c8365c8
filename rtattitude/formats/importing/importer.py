"""All of an import file's sources, as one flight log."""

import heapq
import logging
from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import chain, combinations, islice
from pathlib import Path

from rtattitude.config.export import as_toml
from rtattitude.config.settings import Config
from rtattitude.errors import InputError
from rtattitude.formats.importing import tables
from rtattitude.formats.importing.bag import Bag, is_bag
from rtattitude.formats.importing.bag_packets import BagSensor
from rtattitude.formats.importing.coarse_tables import CoarseSource, coarse_packets
from rtattitude.formats.importing.images import frame_packets
from rtattitude.formats.importing.mapping import (
    CameraSource,
    GpsSource,
    GyroSource,
    Mapping,
    Source,
    TrackerSource,
)
from rtattitude.formats.importing.sheet import Sheet
from rtattitude.formats.importing.tables import Timed
from rtattitude.formats.logs.layout import Label
from rtattitude.formats.logs.writer import whole_log

log = logging.getLogger(__name__)


def sources_of(mapping: Mapping) -> Iterator[tuple[str, str, Source]]:
    """Each with its sensor's table and name."""
    for table in Mapping.model_fields:
        for name, source in getattr(mapping, table).items():
            yield table, name, source


def files_of(mapping: Mapping) -> list[Path]:
    return [source.file for _, _, source in sources_of(mapping) if source.file]


def write_log(mapping: Mapping, config: Config, path: Path) -> dict[str, list[int]]:
    """Returns for each topic its number of packets, and their first and last times."""
    streams = _begun(mapping, config)
    if not streams:
        raise InputError(
            "there is nothing to import. Give an import file, or tables such as --gyro."
        )
    seen: dict[str, list[int]] = {}
    with whole_log(
        path, f"rtattitude/{config.vehicle}/", Label("import", "all", as_toml(config, path))
    ) as writer:
        for t_ns, message in heapq.merge(*streams, key=lambda timed: timed[0]):
            writer.add(t_ns, message)
            count, first_ns, _ = seen.get(message.topic, (0, t_ns, t_ns))
            seen[message.topic] = [count + 1, first_ns, t_ns]
        if not seen:
            raise InputError("the tables have no rows with values")
    for (one, (_, *first)), (other, (_, *second)) in combinations(seen.items(), 2):
        if max(first[0], second[0]) - min(first[1], second[1]) > 10**9:
            log.warning(
                "%s and %s have no time in common: they begin at %s and %s. Check time_format.",
                *(one, other, as_utc(first[0]), as_utc(second[0])),
            )
    return seen


def as_utc(t_ns: int) -> str:
    return f"{datetime.fromtimestamp(t_ns // 10**9, UTC):%Y-%m-%d %H:%M:%S}"


def _begun(mapping: Mapping, config: Config) -> list[Timed]:
    """Each source is read as far as its first packet, so that one run names the faults of all."""
    streams, faults = list[Timed](), []
    for each in sources_of(mapping):
        try:
            stream = _packets(*each, config)
            streams.append(chain(list(islice(stream, 1)), stream))
        except InputError as error:
            faults.append(str(error))
    if faults:
        raise InputError("\n".join(dict.fromkeys(faults)))
    return streams


def _packets(table: str, name: str, source: Source, config: Config) -> Timed:
    if name not in getattr(config, table):
        known = ", ".join(getattr(config, table)) or "none"
        raise InputError(f"the config has no {table}.{name} to import for (it has {known})")
    if isinstance(source, CameraSource) and source.images:
        return frame_packets(source.images, name, source, config.cameras[name])
    if source.file is None:
        raise InputError(f"{table}.{name} needs a file to import")
    if is_bag(source.file):
        return BagSensor(Bag(source.file), table, name, source, config).packets()
    sheet = Sheet(source.file, source, f"{table}.{name}")
    if isinstance(source, GyroSource):
        return tables.gyro_packets(sheet, name, source, config.gyros[name])
    if isinstance(source, GpsSource):
        return tables.gps_packets(sheet, name, source)
    if isinstance(source, TrackerSource):
        return tables.tracker_packets(sheet, name, source)
    if isinstance(source, CoarseSource):
        return coarse_packets(sheet, config.sensors[f"{table}.{name}"][0], source)
    assert isinstance(source, CameraSource)
    return tables.star_packets(sheet, name, source, config.cameras[name])
