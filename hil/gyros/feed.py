"""From a gyro driver's samples to packets."""

import time

import numpy as np

from rtattitude.arrays import Floats
from rtattitude.bus.packets import MOST_RATE_RAD_S, GyroPacket, Message

from ..clock_fit import WallClock
from ..driver import DeviceError, GyroSample
from ..feed import Feed
from .stream import GyroDriver
from .timing import SampleClock, Stepper

_MOST_IN_A_PACKET = 250
# After a hole this long `seq` starts again, or the service would see a step of the clock.
_NEW_RUN_NS = 800_000_000
_WRONG_RATE = 0.06


class GyroFeed(Feed[GyroDriver]):
    silent_s = 2.0

    def begin(self, driver: GyroDriver) -> None:
        self._driver, self._stepper = driver, Stepper(driver.counter_modulus)
        self._clock: SampleClock | None = None
        self._early: list[GyroSample] = []
        self._steps: list[int] = []
        self._wall, self._seq, self._last_ns, self._read_s = WallClock(), 0, 0, 0.0
        self.silent_s = 2.0 + 2 / driver.settings.rate_hz

    def poll(self) -> list[Message]:
        driver = self._driver
        time.sleep(max(self._read_s + driver.settings.batch_s - time.monotonic(), 0.0))
        data, self._read_s = driver.read(), time.monotonic()
        driver.bytes_read += len(data)
        new = driver.decode(data) if data else []
        samples, steps = (
            self._early + new,
            self._steps + [self._stepper.step(s.counter) for s in new],
        )
        # A counter of time gives the rate, once there are a few samples to take its step from.
        is_timed = driver.counter_tick_s and samples and samples[0].counter is not None
        if not samples or (self._clock is None and is_timed and new and len(samples) < 4):
            self._early, self._steps = samples, steps
            return []
        self._early, self._steps = [], []
        clock = self._clock = self._clock or self._new_clock(samples[0])
        lost = clock.lost
        times_s = clock.stamps(steps, self._read_s, self._stepper.periods_in_a_turn)
        driver.counts["lost_samples"] += clock.lost - lost
        self._judge_clock(clock)
        return self._packets(samples, times_s - driver.settings.latency_s, clock.period_s)

    def _new_clock(self, first: GyroSample) -> SampleClock:
        tick_s, step = self._driver.counter_tick_s, self._stepper.usual
        nominal_hz = 1 / (tick_s * step) if tick_s and step else self._driver.settings.rate_hz
        return SampleClock(nominal_hz, has_counter=first.counter is not None)

    def _judge_clock(self, clock: SampleClock) -> None:
        if not clock.is_settled:
            return
        rate_hz = 1 / clock.period_s
        error = rate_hz / clock.nominal_hz - 1
        self.measures = {"sample_rate_hz": rate_hz, "clock_error_ppm": error * 1e6}
        self.problem = None
        if abs(error) > _WRONG_RATE:
            about_hz = float(f"{rate_hz:.2g}")  # so that it is not news each time
            self.problem = (
                f"it runs at about {about_hz:g} Hz, not {clock.nominal_hz:.5g}. Set rate_hz."
            )

    def _packets(
        self, samples: list[GyroSample], times_s: Floats, period_s: float
    ) -> list[Message]:
        channels = len(self.config.gyros[self.name].axes)
        t_ns, rates, start_ns = [], [], self._wall.unix_ns(times_s[0])
        offsets_ns = ((times_s - times_s[0]) * 1e9).round().astype(np.int64).tolist()
        for (values, is_increment, _, is_good), offset_ns in zip(samples, offsets_ns, strict=True):
            rate = [value / period_s for value in values] if is_increment else list(values)
            if is_good and len(rate) != channels:
                raise DeviceError(f"it has {len(rate)} axes, but the config gives it {channels}")
            if is_good and all(abs(each) <= MOST_RATE_RAD_S for each in rate):
                t_ns.append(start_ns + offset_ns)
                rates.append(rate)
            elif values:
                self._driver.counts["bad_status"] += 1
        self._driver.problem = None if rates else "its own status says that its samples are bad"

        packets = []
        for first in range(0, len(t_ns), _MOST_IN_A_PACKET):
            part = slice(first, first + _MOST_IN_A_PACKET)
            is_new_run = t_ns[first] - self._last_ns > _NEW_RUN_NS + period_s * 1e9
            self._seq, self._last_ns = 0 if is_new_run else self._seq + 1, t_ns[part][-1]
            packet = GyroPacket.model_construct(
                seq=self._seq, t_ns=t_ns[part], rate_rad_s=rates[part]
            )
            packets.append(packet.on(self.topic))
        return packets
