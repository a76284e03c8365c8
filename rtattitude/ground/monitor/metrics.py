"""The latest values as Prometheus metrics. What is not live is left out."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from rtattitude.ground.monitor import scene
from rtattitude.ground.monitor.latest import LatestValues
from rtattitude.navigation.navigator import Mode

# By name: what it means, and its labels besides the vehicle.
_METRICS = {
    "ready": ("1 while the service is heard, and is ready.", ()),
    "mode": ("1 for the mode that the service is in.", ("mode",)),
    "attitude_age_seconds": ("Since the last attitude came.", ()),
    "resets": ("Jumps of the attitude.", ()),
    "indicator": ("A quality indicator, in the unit that its name gives.", ("name",)),
    "health_level": ("0 for green, 1 for yellow and 2 for red.", ("name",)),
    "rate_hertz": ("Packets a second.", ("name",)),
    "latency_seconds": ("From a packet's stamp until an actor took it up.", ("name",)),
    "stars": ("In a camera's last frame.", ("camera", "kind")),
    "packets": ("By what became of them.", ("topic", "fate")),
}


def metrics_text(latest: LatestValues) -> bytes:
    registry = CollectorRegistry()
    registry.register(_Snapshot(latest))
    return generate_latest(registry)


class _Snapshot(Collector):
    def __init__(self, latest: LatestValues) -> None:
        self._latest = latest

    def collect(self) -> Iterator[Metric]:
        families = {
            name: (CounterMetricFamily if name in ("packets", "resets") else GaugeMetricFamily)(
                f"rtattitude_{name}", meaning, labels=["vehicle", *labels]
            )
            for name, (meaning, labels) in _METRICS.items()
        }
        for name, value, *labels in _values(self._latest):
            if value is not None:
                families[name].add_metric([self._latest.config.vehicle, *labels], value)
        return iter(families.values())


def _values(latest: LatestValues) -> Iterator[tuple[str, float | None, *tuple[str, ...]]]:
    status, quality = scene.live_status(latest), scene.live_quality(latest)
    yield "ready", bool(status and status.ready)
    yield "attitude_age_seconds", latest.age_s("attitude")
    for name, each in quality.indicators.items() if quality else ():
        yield "indicator", each.value, name
    for name, health in scene.live_healths(latest).items():
        yield "health_level", health.level.severity, name
        yield "rate_hertz", None if health.age_s is None else health.rate_hz, name
        yield "latency_seconds", health.latency_s, name
    if status is None:
        return
    yield "resets", status.resets
    for mode in Mode:
        yield "mode", status.mode == mode, mode.value
    for name, camera in scene.live_cameras(latest).items():
        yield "stars", camera.stars, name, "found"
        yield "stars", camera.matched, name, "matched"
    for topic, counts in status.counts.items():
        for fate, count in counts.items():
            yield "packets", count, topic, fate
