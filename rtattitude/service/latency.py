"""Settings of the whole process that keep the gyro's path clear."""

import ctypes
import gc
import platform
import sys

# The longest that a gyro packet waits for another thread's Python. The default is 5 ms.
_SWITCH_INTERVAL_S = 0.0002
_YOUNG_OBJECTS = 700  # between collections, so that each is short

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_LARGEST_POOLED_BYTES = 32 * 2**20  # glibc's limit
_KEPT_BYTES = 128 * 2**20


def tune_for_latency() -> None:
    # What has been loaded stays for good, and a full collection of it would take 50 ms.
    gc.collect()
    gc.freeze()
    gc.set_threshold(_YOUNG_OBJECTS)
    sys.setswitchinterval(_SWITCH_INTERVAL_S)
    if platform.libc_ver()[0] == "glibc":
        # paho and msgpack copy each frame while they hold the GIL. Into fresh pages that takes
        # ten times as long as into memory that malloc has kept.
        libc = ctypes.CDLL(None)
        libc.malloc_trim(0)
        libc.mallopt(_M_MMAP_THRESHOLD, _LARGEST_POOLED_BYTES)
        libc.mallopt(_M_TRIM_THRESHOLD, _KEPT_BYTES)
        libc.mallopt(_M_ARENA_MAX, 1)
