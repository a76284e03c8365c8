"""When an exposure began, for a camera that is asked for each and says when it obeyed."""

from contextlib import suppress
from datetime import UTC, datetime

from rtattitude.config.values import unix_ns

_SLACK_NS = 5_000_000


def middle_ns(stated_start: str, asked_ns: int, ready_ns: int, exposure_s: float) -> int:
    """The camera's word, if it is finer than a second and could be true. Or else our own."""
    start_ns, exposure_ns = asked_ns, round(exposure_s * 1e9)
    with suppress(ValueError):
        stated = datetime.fromisoformat(stated_start.strip())
        stated_ns = unix_ns(stated if stated.tzinfo else stated.replace(tzinfo=UTC))
        if (
            "." in stated_start
            and asked_ns - _SLACK_NS <= stated_ns <= ready_ns - exposure_ns + _SLACK_NS
        ):
            start_ns = stated_ns
    return start_ns + exposure_ns // 2
