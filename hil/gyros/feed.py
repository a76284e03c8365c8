"""From a gyro driver's samples to packets."""

import time
from collections import Counter
from collections.abc import Iterator

import msgpack
import numpy as np

from rtattitude.arrays import Floats
from rtattitude.bus.coarse_packets import MOST_VALUE
from rtattitude.bus.packets import MOST_RATE_RAD_S, VERSION, GyroPacket, Message
from rtattitude.mekf.tuning import MOST_RATE_ERROR
from rtattitude.sensors.gyro.sample_clock import SampleClock

from ..driver import DeviceError, GyroSample
from ..feed import Feed
from ..wall_clock import WallClock
from .stepper import Stepper
from .stream import GyroDriver

_MOST_IN_A_PACKET = 250
# After a hole this long `seq` starts again, or the service would see a step of the clock.
_NEW_RUN_NS = 800_000_000
_PAUSE_S = 0.3  # after which samples are not held any more
_RIDERS = {"accelerometers": "force_m_s2", "magnetometers": "field_nt"}


class GyroFeed(Feed[GyroDriver]):
    silent_s, carries = 2.0, tuple(_RIDERS)

    def begin(self, driver: GyroDriver) -> None:
        self._driver, self._stepper = driver, Stepper(driver.counter_modulus)
        self._clock: SampleClock | None = None
        self._held: list[GyroSample] = []  # until the clock has times for them
        self._wall, self._seq, self._last_ns, self._read_s = WallClock(), 0, 0, 0.0
        self._rider_seqs = Counter[str]()
        self._sampled_s, self._channels = 0.0, len(self.config.gyros[self.name].axes)
        self.silent_s = 2.0 + 2 / driver.settings.rate_hz

    def poll(self) -> list[Message]:
        driver = self._driver
        time.sleep(max(self._read_s + driver.settings.batch_s - time.monotonic(), 0.0))
        try:
            data, self._read_s = driver.read(), time.monotonic()
        except DeviceError:
            if not self._held:
                raise
            # What is held goes out first, and the next read fails again.
            data, self._sampled_s = b"", 0.0
        driver.bytes_read += len(data)
        new = driver.decode(data) if data else []
        self._held += new
        if not self._held or (not new and self._read_s - self._sampled_s < _PAUSE_S):
            return []
        self._sampled_s = self._read_s
        steps = [self._stepper.step(sample.counter) for sample in new]
        clock, turn = self._fitting_clock(), self._stepper.periods_in_a_turn
        lost = clock.lost
        times_s = clock.stamps(steps, self._read_s, turn) if new else clock.flush(turn)
        if len(times_s) == 0:
            driver.problem = f"its samples don't come at {clock.nominal_hz:.5g} Hz"
            return []
        driver.counts["lost_samples"] += clock.lost - lost
        self._judge_clock(clock)
        samples, self._held = self._held, []
        return self._packets(samples, times_s - driver.settings.latency_s, clock.period_s)

    def _fitting_clock(self) -> SampleClock:
        """A counter of time gives the nominal rate, and shows when it has been changed."""
        tick_s, step = self._driver.counter_tick_s, self._stepper.usual
        nominal_hz = 1 / (tick_s * step) if tick_s and step else self._driver.settings.rate_hz
        if self._clock is None:
            self._clock = SampleClock(nominal_hz, self._held[0].counter is not None)
        elif abs(nominal_hz / self._clock.nominal_hz - 1) > MOST_RATE_ERROR:
            self._clock.expect(nominal_hz)
        return self._clock

    def _judge_clock(self, clock: SampleClock) -> None:
        if not clock.is_settled:
            return
        rate_hz = 1 / clock.period_s
        error = rate_hz / clock.nominal_hz - 1
        self.measures = {"sample_rate_hz": rate_hz, "clock_error_ppm": error * 1e6}
        self.problem = None
        if abs(error) > MOST_RATE_ERROR:
            about_hz = float(f"{rate_hz:.2g}")  # so that it is not news each time
            self.problem = (
                f"it runs at about {about_hz:g} Hz, not {clock.nominal_hz:.5g}. Set rate_hz."
            )

    def _rates_of(self, sample: GyroSample, period_s: float) -> tuple[list[float], list[bool]]:
        """Of the axes that the config wants, and whether each is valid."""
        values, wanted = sample.values, self._driver.settings.channels or range(len(sample.values))
        if max(wanted, default=0) >= len(values) or len(wanted) != self._channels:
            raise DeviceError(
                f"it has {len(values)} axes, but the config gives it {self._channels}. "
                "Set channels to say which of them, counting from 0."
            )
        scale, said = 1 / period_s if sample.is_increment else 1.0, sample.valid
        rates = [values[k] * scale for k in wanted]
        flags = [
            abs(r) <= MOST_RATE_RAD_S and (not said or said[k])
            for k, r in zip(wanted, rates, strict=True)
        ]
        return rates if all(flags) else [
            r if ok else 0.0 for r, ok in zip(rates, flags, strict=True)
        ], flags

    def _packets(
        self, samples: list[GyroSample], times_s: Floats, period_s: float
    ) -> list[Message]:
        t_ns, rates, valid, start_ns = [], [], [], self._wall.unix_ns(times_s[0])
        offsets_ns = ((times_s - times_s[0]) * 1e9).round().astype(np.int64).tolist()
        for sample, offset_ns in zip(samples, offsets_ns, strict=True):
            rate, flags = self._rates_of(sample, period_s) if sample.is_good else ([], [False])
            if not all(flags):
                self._driver.counts["bad_status"] += bool(sample.values)
            if any(flags):
                t_ns.append(start_ns + offset_ns)
                rates.append(rate)
                valid.append(flags)
        self._driver.problem = None if rates else "its own status says that its samples are bad"

        read_c = [
            each.temperature_c
            for each in samples
            if each.is_good and each.temperature_c is not None
        ]
        packets, temperature_c = [], sum(read_c) / len(read_c) if read_c else None
        for first in range(0, len(t_ns), _MOST_IN_A_PACKET):
            part = slice(first, first + _MOST_IN_A_PACKET)
            is_new_run = t_ns[first] - self._last_ns > _NEW_RUN_NS + period_s * 1e9
            self._seq, self._last_ns = 0 if is_new_run else self._seq + 1, t_ns[part][-1]
            packet = GyroPacket.model_construct(
                seq=self._seq,
                t_ns=t_ns[part],
                rate_rad_s=rates[part],
                temperature_c=temperature_c,
                valid=None if all(map(all, valid[part])) else valid[part],
            )
            packets.append(packet.on(self.topic))
        return [*packets, *self._of_riders(samples, start_ns, offsets_ns)] if packets else []

    def _of_riders(
        self, samples: list[GyroSample], start_ns: int, offsets_ns: list[int]
    ) -> Iterator[Message]:
        for table, topic in self.riders.items():
            key = _RIDERS[table]
            timed = [
                (start_ns + offset_ns, values)
                for sample, offset_ns in zip(samples, offsets_ns, strict=True)
                if (values := getattr(sample, key)) and sum(map(abs, values)) < MOST_VALUE
            ]
            for first in range(0, len(timed), _MOST_IN_A_PACKET):
                t_ns, listed = zip(*timed[first : first + _MOST_IN_A_PACKET], strict=True)
                self._rider_seqs[topic] += 1
                fields = {"v": VERSION, "seq": self._rider_seqs[topic], "t_ns": t_ns, key: listed}
                yield Message(topic, msgpack.packb(fields))
