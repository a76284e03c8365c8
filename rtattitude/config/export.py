"""A config as TOML again, for a flight log to carry. It has no comments and no secrets."""

import os
import re
from pathlib import Path
from typing import Any

import tomli_w

from rtattitude.config.settings import Config

# The service's own keys never hold a secret, but a device's table may hold anything.
_SECRET_KEY = re.compile(r"passw(?!ord_file$)|token(?!_file$)|secret|credential|api_?key", re.I)
_ABSOLUTE = re.compile(r"/(?!dev/)[^\0]*$")
_LOGIN_IN_URL = re.compile(r"(?<=://)[^/]*@")
_QUERY_IN_URL = re.compile(r"(://[^?]*)\?.*")


def as_toml(config: Config, kept_at: Path | None = None) -> str:
    """With paths from the folder of the file that it will be `kept_at`, as they are read again."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {
                key: plain(each)
                for key, each in value.items()
                if isinstance(each, dict) or not _SECRET_KEY.search(key)
            }
        if isinstance(value, list | tuple):
            return [plain(each) for each in value]
        # A device's table isn't parsed here, so its paths are still text.
        if isinstance(value, Path) or (isinstance(value, str) and _ABSOLUTE.match(value)):
            return (
                os.path.relpath(Path(value).resolve(), kept_at.parent.resolve())
                if kept_at
                else str(value)
            )
        if isinstance(value, str):
            return _QUERY_IN_URL.sub(r"\1", _LOGIN_IN_URL.sub("", value))
        return value

    return tomli_w.dumps(plain(config.model_dump(exclude_unset=True, exclude_none=True)))
