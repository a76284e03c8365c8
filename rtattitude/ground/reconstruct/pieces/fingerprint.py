"""Digests of all that a reconstruction's working files depend on."""

import hashlib
import json
from functools import cache
from pathlib import Path


def fingerprint(*facts: object) -> str:
    """Of those, and of this code. A path stands for the file as it is now."""
    text = json.dumps([source_digest(), *facts], default=_described, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


@cache
def source_digest() -> str:
    """The simulator and the drivers take no part, and where they lie depends on the install."""
    package, digest = Path(__file__).parents[3], hashlib.sha256()
    for path in sorted(package.rglob("*.py")):
        if path.relative_to(package).parts[0] not in ("sim", "hil", "configs"):
            digest.update(path.read_bytes())
    return digest.hexdigest()


def _described(value: object) -> object:
    if not isinstance(value, Path):
        return str(value)
    files = sorted(value.iterdir()) if value.is_dir() else [value]
    stats = (each.stat() for each in files if each.exists())
    return [str(value.resolve()), *((each.st_size, each.st_mtime_ns) for each in stats)]
