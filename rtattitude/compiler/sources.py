"""Names a kernel's compiled code after all the source within its reach.

numba notices a change to a cached kernel's own file, but not to a kernel or constant that it
imports. This keeps stale code from flying.
"""

import hashlib
import re
from functools import cache
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
# A dotted name of ours that is imported, and any names that are taken from it.
_IMPORT = re.compile(r"^ *(?:from|import) rtattitude\.?([\w.]*)(?: import (\([^)]*|.*))?", re.M)


@cache
def reach_digest(source: Path) -> str:
    """Of this module, and all of ours that it imports, however indirectly."""
    reached, waiting = set[Path](), {source}
    while waiting:
        reached |= waiting
        waiting = {each for path in waiting for each in _scanned(path)[1]} - reached
    return hashlib.sha256(b"".join(sorted(_scanned(path)[0] for path in reached))).hexdigest()[:16]


@cache
def _scanned(source: Path) -> tuple[bytes, list[Path]]:
    """A module's own digest, and the modules that it imports."""
    text, imported = source.read_text("utf-8"), []
    for dotted, names in _IMPORT.findall(text):
        path = _PACKAGE.joinpath(*dotted.split("."))
        modules = [path / name for name in re.findall(r"\w+", names)] if path.is_dir() else [path]
        imported += [file for each in modules if (file := each.with_suffix(".py")).exists()]
    return hashlib.sha256(text.encode()).digest(), imported
