"""A time on the command line."""

from datetime import datetime

from rtattitude.errors import InputError


def parse_time(text: str, name: str = "--time") -> datetime:
    try:
        return datetime.fromisoformat(text.strip())
    except ValueError:
        raise InputError(
            f"{name} {text!r} is not an ISO 8601 time, such as 2026-09-12T05:30:00Z"
        ) from None
