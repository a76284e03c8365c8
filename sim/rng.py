"""Random numbers. Each source of chance has its own stream, so adding a sensor changes no other."""

import zlib

import numpy as np


def stream(seed: int, *names: str | int) -> np.random.Generator:
    return np.random.default_rng([seed, *(zlib.crc32(str(name).encode()) for name in names)])
