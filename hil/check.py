"""First contact: reads each device for a few seconds, with no bus, and says what it found."""

import math
import time
from collections.abc import Sequence
from contextlib import ExitStack
from datetime import UTC, datetime

import numpy as np

from rtattitude.arrays import Floats
from rtattitude.bus.coarse_packets import COARSE_PACKETS
from rtattitude.bus.packets import FramePacket, GpsPacket, GyroPacket, Message, decode
from rtattitude.config.settings import Config
from rtattitude.detection.frame_summary import summarise_frame
from rtattitude.detection.stars import Stars
from rtattitude.service.camera.frames import FrameReader
from rtattitude.solver import Solver

from .cameras.feed import CameraFeed
from .devices import Device
from .worker import Worker

_PATIENCE_S = 20.0  # for a camera's first frame
_METRES_PER_DEG = 111_200.0
_USUAL = {
    "accelerometer": ("force", "m/s²", 9.3, 10.3),
    "magnetometer": ("field", "nT", 15e3, 90e3),
}
# Counts that show a fault, once they pass one in a hundred.
_BAD_COUNTS = ("bad_checksum", "bad_status", "lost_samples", "unreadable", "impossible_fix")


class CheckResult:
    def __init__(self, device: Device) -> None:
        self.lines: dict[str, str] = {}
        self.problems: list[str] = []
        self.packets: list[Message] = []
        self.others: list[Message] = []  # of the other sensors in its device
        self.times_s: list[float] = []
        self.worker = Worker(device, self._take, lambda _: None)

    def _take(self, packets: list[Message]) -> None:
        riders = self.worker.feed.riders.values()
        self.others += [each for each in packets if each.topic in riders]
        if not (packets := [each for each in packets if each.topic not in riders]):
            return
        self.times_s.append(time.monotonic())
        self.packets = packets if packets[0].topic.startswith("frame/") else self.packets + packets


def check(config: Config, devices: Sequence[Device], duration_s: float) -> list[CheckResult]:
    for device in devices:
        if isinstance(device.feed, CameraFeed):
            device.feed.finder = None  # its frames are wanted
    findings = list(map(CheckResult, devices))
    with ExitStack() as stack:
        for each in findings:
            stack.enter_context(each.worker)
        time.sleep(duration_s)
        deadline_s = time.monotonic() + _PATIENCE_S
        while time.monotonic() < deadline_s and not all(
            f.packets or f.worker.fault for f in findings
        ):
            time.sleep(0.05)
    for each in findings:
        feed, items = each.worker.feed, len(each.times_s)
        if each.worker.fault or not each.packets:
            each.problems.append(each.worker.fault or "it gave nothing")
        if each.packets and feed.topic.startswith("gyro/"):
            items = _judge_gyro(each, config)
        elif each.packets:
            span_s = each.times_s[-1] - each.times_s[0]
            each.lines["rate"] = f"{(items - 1) / span_s:.3g} Hz" if span_s else "only one so far"
            if feed.topic.startswith("gps/"):
                _judge_gnss(each)
            elif feed.topic.startswith("frame/"):
                _judge_camera(each, config)
        for topic in (*feed.riders.values(), *[feed.topic] * feed.topic.startswith("heading/")):
            _judge_coarse(each, topic)
        counts = each.worker.counts
        if bad := {name: counts[name] for name in _BAD_COUNTS if name in counts}:
            each.lines["losses"] = ", ".join(
                f"{n} {name.replace('_', ' ')}" for name, n in bad.items()
            )
            each.problems += ["it loses too much"] * (sum(bad.values()) > items / 100 + 2)
        if "bias_compensated" in counts:
            each.problems.append(
                "it takes a bias out of its rates. Have it send UncompGyro, or VNIMU."
            )
    return findings


def _judge_gyro(found: CheckResult, config: Config) -> int:
    """Returns the number of samples."""
    feed, packets = found.worker.feed, [decode(GyroPacket, each.payload) for each in found.packets]
    t_s = np.array([t - packets[0].t_ns[0] for each in packets for t in each.t_ns]) * 1e-9
    rates = np.degrees([rate for each in packets for rate in each.rate_rad_s or ()])
    if len(t_s) < 20:
        found.problems.append(f"it gave only {len(t_s)} samples")
        return len(t_s)
    rate_hz = feed.measures.get("sample_rate_hz") or 1 / float(np.median(np.diff(t_s)))
    found.lines["rate"] = f"{rate_hz:.2f} Hz"
    if "clock_error_ppm" in feed.measures:
        found.lines["clock error"] = f"{feed.measures['clock_error_ppm']:+.0f} ppm"
    # The Allan deviation at a tenth of a second, past the device's own filter and quantisation.
    size = max(min(round(0.1 * rate_hz), len(rates) // 10), 1)
    means = rates[: len(rates) // size * size].reshape(-1, size, rates.shape[1]).mean(axis=1)
    walks = np.sqrt((np.diff(means, axis=0) ** 2).mean(axis=0) / 2 * size / rate_hz) * 60
    stated = config.gyros[feed.name].arw_deg_rth
    found.lines["noise"] = (
        f"{_each(walks, '.3g')} °/√h, if it is at rest; the config says {stated:g}"
    )
    found.lines["mean rate"] = f"{_each(rates.mean(axis=0) * 3600, '+.1f')} °/h"
    if (stuck := np.flatnonzero(np.ptp(rates, axis=0) == 0)).size:
        found.problems.append(f"axis {stuck[0]} never changed")
    return len(t_s)


def _judge_gnss(found: CheckResult) -> None:
    fixes = [decode(GpsPacket, each.payload) for each in found.packets]
    last = fixes[-1]
    lat, lon, height = np.array([(f.lat_deg, f.lon_deg, f.height_m) for f in fixes]).T
    east = (lon - lon[0] + 180) % 360 * math.cos(math.radians(last.lat_deg))
    across_m = math.hypot(lat.std(), east.std()) * _METRES_PER_DEG
    when = datetime.fromtimestamp(last.t_ns // 10**9, UTC)
    place = f"{last.lat_deg:.6f}°, {last.lon_deg:.6f}°, {last.height_m:.1f} m"
    found.lines["fix"] = f"{place} at {when:%Y-%m-%d %H:%M:%S} UTC"
    found.lines["noise"] = (
        f"{across_m:.1f} m across and {height.std():.1f} m in height, if it is at rest"
    )
    offset_s = found.worker.feed.measures["clock_offset_s"]
    found.lines["clock error"] = (
        f"the computer's is {offset_s:+.3f} s ahead, counting the receiver's delay"
    )


def _judge_coarse(found: CheckResult, topic: str) -> None:
    kind = topic.partition("/")[0]
    sent = (each.payload for each in (*found.others, *found.packets) if each.topic == topic)
    values = np.array(
        [v for each in sent for v in decode(COARSE_PACKETS[kind], each).listed().values]
    )
    if not len(values):
        found.problems.append(f"it gave nothing for {topic}. Have it send that too.")
    elif kind == "heading":
        found.lines[kind] = f"{math.degrees(math.atan2(*values[-1, :2])) % 360:.2f}°"
    else:
        (label, unit, least, most), size = _USUAL[kind], np.linalg.norm(values.mean(axis=0))
        found.lines[label] = f"{size:.5g} {unit}, with noise of {values.std(axis=0).mean():.2g}"
        if not least < size < most:
            found.problems.append(
                f"the Earth's {label} is {least:g} to {most:g} {unit}. Check its units and range."
            )


def _judge_camera(found: CheckResult, config: Config) -> None:
    name, packet = found.worker.feed.name, decode(FramePacket, found.packets[-1].payload)
    camera = config.cameras[name]
    reader = FrameReader(name, camera)
    frame, finder = reader.read(packet), reader.new_finder()
    stars, look = finder.search_frame(frame.pixels, frame.origin_px), summarise_frame(frame.pixels)
    found.lines["frame"] = (
        f"{packet.width_px} × {packet.height_px} of {packet.dtype}, {packet.exposure_s:.3g} s"
    )
    found.lines["sky"] = (
        f"{look.sky:.0f}, with noise of {look.noise:.1f}; {look.saturated:.2%} saturated"
    )
    found.lines["stars"] = str(len(stars))
    if len(stars) and finder.star_width_px:
        found.lines["focus"] = f"stars are {finder.star_width_px:.1f} px wide at half their height"
    solver = Solver(camera.width_px, camera.height_px, camera.fov_deg, camera.fov_error_deg)
    solution = solver.solve(Stars(*stars.T[:4]), datetime.fromtimestamp(packet.t_ns * 1e-9, UTC))
    if not solution.solved:
        found.problems.append(f"no solution: {solution.reason}")
        return
    found.lines["solution"] = (
        f"RA {solution.ra_deg:.4f}°, Dec {solution.dec_deg:+.4f}°, roll {solution.roll_deg:.2f}°, "
        f"field {solution.fov_deg:.3f}°, from {solution.matched} stars"
    )
    if solution.mirrored != camera.mirrored:
        found.problems.append(f"set mirrored = {str(solution.mirrored).lower()}")


def _each(values: Floats, form: str) -> str:
    return ", ".join(format(value, form) for value in values)
