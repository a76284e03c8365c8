"""A flight log that is being written: in parts, on a thread of its own, and synced as it goes."""

import errno
import os
import shutil
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, Self

from rtattitude.bus.packets import Message
from rtattitude.config.operations import RecordSettings
from rtattitude.errors import InputError
from rtattitude.formats.atomic import sync_folder
from rtattitude.formats.logs.layout import Label, later_parts, part_path
from rtattitude.formats.logs.writer import CHUNK_NS, LogWriter

# While the disk is slow, this much may wait. Frames can't take the room of the rest.
_MOST_FRAME_BYTES, _MOST_OTHER_BYTES = 128_000_000, 32_000_000
_OVERHEAD_BYTES = 200
_FIRST_RETRY_S, _LAST_RETRY_S, _LEAST_FREE_MB = 2.0, 300.0, 1.0
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class Recording:
    """`on_drop` hears of each message that is not written."""

    def __init__(
        self,
        path: Path,
        settings: RecordSettings,
        prefix: str,
        label: Label,
        on_drop: Callable[[Message], object],
    ) -> None:
        self._first, self._settings, self._on_drop = path, settings, on_drop
        self._prefix, self._label = prefix, label
        self._queue: deque[tuple[int, Message]] = deque()
        # Of other messages, then of frames. Each thread writes only its own pair.
        self._queued_bytes, self._taken_bytes = [0, 0], [0, 0]
        self._ending = threading.Event()
        self._thread = threading.Thread(target=self._run, name="recording", daemon=True)
        self._part: tuple[BinaryIO, LogWriter] | None = None
        self._retry_s = _FIRST_RETRY_S / 2
        self._since_s = 0.0  # when the part was opened, or failed
        self.path = path
        self.failure: str | None = None
        self.is_short_of_room = False

    def __enter__(self) -> Self:
        try:
            self._open()
        except OSError as error:
            if error.errno not in _NO_ROOM:
                raise InputError(f"can't record to {self._first}: {error.strerror}") from None
            self._fail(error)  # which must not keep the service from starting
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ending.set()
        self._thread.join()

    def add(self, arrived_ns: int, message: Message) -> None:
        """It never waits."""
        is_frame = message.topic.startswith("frame/")
        waiting = self._queued_bytes[is_frame] - self._taken_bytes[is_frame]
        is_full = waiting > (_MOST_FRAME_BYTES if is_frame else _MOST_OTHER_BYTES)
        if self.failure or is_full or (is_frame and self.is_short_of_room):
            self._on_drop(message)
            return
        self._queued_bytes[is_frame] += len(message.payload) + _OVERHEAD_BYTES
        self._queue.append((arrived_ns, message))

    def _run(self) -> None:
        is_last, due_s = False, time.monotonic()
        while not is_last:
            due_s = max(due_s + CHUNK_NS * 1e-9, time.monotonic())
            is_last = self._ending.wait(due_s - time.monotonic())
            try:
                self._write_waiting()
                if is_last:
                    self._close()
                else:
                    self._tend()
            except Exception as error:
                self._fail(error)

    def _write_waiting(self) -> None:
        for _ in range(len(self._queue)):
            arrived_ns, message = self._queue.popleft()
            is_frame = message.topic.startswith("frame/")
            self._taken_bytes[is_frame] += len(message.payload) + _OVERHEAD_BYTES
            if self._part:
                self._part[1].add(arrived_ns, message)
            else:
                self._on_drop(message)
        if self._part:
            self._part[1].flush()
            os.fsync(self._part[0].fileno())

    def _tend(self) -> None:
        settings, age_s = self._settings, time.monotonic() - self._since_s
        free_mb = shutil.disk_usage(self._first.parent).free / 1e6
        self.is_short_of_room = free_mb < settings.reserve_mb
        if self._part is None:
            if age_s > self._retry_s and free_mb > _LEAST_FREE_MB:
                self._open()
        elif age_s >= settings.rotate_s or self._part[0].tell() >= settings.rotate_mb * 1e6:
            self._close()
            self._open()

    def _open(self) -> None:
        """The next free part: nothing is ever overwritten."""
        first = self._first
        if first.exists() and not first.is_file():
            raise OSError(0, "it is not an ordinary file")
        is_begun = first.exists() and first.stat().st_size > 0
        self.path = part_path(first, max(later_parts(first), default=int(is_begun)) + 1)
        file = self.path.open("ab" if self.path == first and first.exists() else "xb")
        self._part = file, LogWriter(file, self._prefix, self._label)
        self._part[1].flush()
        sync_folder(first.parent)
        self._since_s, self.failure = time.monotonic(), None

    def _close(self) -> None:
        if self._part:
            file, writer = self._part
            writer.finish()
            file.flush()
            os.fsync(file.fileno())
            file.close()
        self._part = None

    def _fail(self, error: Exception) -> None:
        if self._part:
            with suppress(OSError):
                self._part[0].close()
        # Each try leaves a part, so a fault that lasts is tried less and less often.
        had_lasted = self._part is not None and time.monotonic() - self._since_s > _LAST_RETRY_S
        self._retry_s = _FIRST_RETRY_S if had_lasted else min(2 * self._retry_s, _LAST_RETRY_S)
        self._part, self._since_s = None, time.monotonic()
        cause = error.strerror if isinstance(error, OSError) else repr(error)
        self.failure = f"the recording has stopped: {self.path}: {cause}"
