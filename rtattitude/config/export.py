"""A config as TOML again, for a flight log to carry. It has no comments and no secrets."""

import re
from pathlib import Path
from typing import Any

import tomli_w

from rtattitude.config.settings import Config

# The service's own keys never hold a secret, but a device's table may hold anything.
_SECRET_KEY = re.compile(r"passw(?!ord_file$)|token(?!_file$)|secret|credential|api_?key", re.I)
_LOGIN_IN_URL = re.compile(r"(?<=://)[^/]*@")
_QUERY_IN_URL = re.compile(r"(://[^?]*)\?.*")


def as_toml(config: Config) -> str:
    return tomli_w.dumps(_plain(config.model_dump(exclude_unset=True, exclude_none=True)))


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {
            key: _plain(each)
            for key, each in value.items()
            if isinstance(each, dict) or not _SECRET_KEY.search(key)
        }
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, str):
        return _QUERY_IN_URL.sub(r"\1", _LOGIN_IN_URL.sub("", value))
    return str(value) if isinstance(value, Path) else value
