"""Keeps one device going, on a thread of its own: opens it, reads it, and says what is wrong."""

import threading
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import Self

from rtattitude.bus.packets import Message
from rtattitude.extras import MissingExtra

from .devices import Device
from .driver import DeviceError, Driver

_FIRST_RETRY_S, _LAST_RETRY_S = 0.1, 5.0
# A device that has given nothing for this many times as long as it should is opened afresh.
_REOPEN_AFTER = 15


class Worker:
    """`send` and `tell` are called on that thread. `tell` hears of each change in `fault`."""

    def __init__(
        self,
        device: Device,
        send: Callable[[list[Message]], object],
        tell: Callable[[str | None], object],
    ) -> None:
        self._device, self._send, self._tell = device, send, tell
        self.feed = device.feed
        self._ending = threading.Event()
        self._thread = threading.Thread(target=self._run, name=self.feed.sensor, daemon=True)
        self._counts: Counter[str] = Counter()  # but for those of the driver that is open
        self._driver: Driver | None = None
        self.fault: str | None = None
        self.has_given_up = False

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ending.set()
        self._thread.join(timeout=1.0)

    @property
    def counts(self) -> dict[str, int]:
        driver = self._driver
        return dict(Counter(dict(self._counts)) + Counter(dict(driver.counts) if driver else {}))

    def _run(self) -> None:
        retry_s = _FIRST_RETRY_S
        while not self._ending.is_set():
            sent = self._counts["sent"]
            try:
                self._driver = self._device.driver(self._device.settings)
                self._driver.open()
                self.feed.begin(self._driver)
                self._read(self._driver)
                continue
            except MissingExtra as error:
                self._note(str(error))
                self.has_given_up = True
                return
            except DeviceError as error:
                self._note(str(error))
            except Exception as error:  # a maker's library, or another's driver, may raise anything
                self._note(f"its driver failed: {type(error).__name__}: {error!s:.300}")
            finally:
                self._close()
            retry_s = (
                _FIRST_RETRY_S if self._counts["sent"] > sent else min(2 * retry_s, _LAST_RETRY_S)
            )
            self._counts["retries"] += 1
            self._ending.wait(retry_s)

    def _read(self, driver: Driver) -> None:
        heard_s, heard_bytes, bytes_s = time.monotonic(), 0, 0.0
        while not self._ending.is_set():
            read_bytes, packets, now_s = driver.bytes_read, self.feed.poll(), time.monotonic()
            bytes_s = now_s if driver.bytes_read > read_bytes else bytes_s
            if packets:
                heard_s, heard_bytes = now_s, driver.bytes_read
                self._counts["sent"] += len(packets)
                self._send(packets)
                self._note(self.feed.problem or driver.warning)
                continue
            if self.feed.refusal or now_s - heard_s < self.feed.silent_s:
                self._note(self.feed.refusal or self.fault)
                continue
            is_talking = driver.bytes_read > heard_bytes and now_s - bytes_s < self.feed.silent_s
            if driver.problem and (is_talking or not driver.bytes_read):
                self._note(driver.problem)
                continue
            self._note(
                "it sends only rubbish. Check baud, and the driver."
                if is_talking
                else "it is silent"
            )
            if driver.reopens and now_s - heard_s > _REOPEN_AFTER * self.feed.silent_s:
                return

    def _close(self) -> None:
        driver, self._driver = self._driver, None
        if driver:
            self._counts += driver.counts
            with suppress(Exception):
                driver.close()

    def _note(self, fault: str | None) -> None:
        if fault != self.fault:
            self.fault = fault
            self._tell(fault)
