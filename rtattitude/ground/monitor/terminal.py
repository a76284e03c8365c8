"""The monitor for a terminal, as over ssh."""

from datetime import UTC, datetime

from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from rtattitude.bus.operations import Level, printable
from rtattitude.ground.monitor import scene
from rtattitude.ground.monitor.latest import LatestValues

# Colour is never the only sign.
_MARKS = {Level.GREEN: "ok", Level.YELLOW: "WARN", Level.RED: "ALARM", None: "?"}
_EVENTS = 8


def view(latest: LatestValues, broker_trouble: str | None) -> RenderableType:
    news, details = scene.headline(latest, broker_trouble), scene.details(latest, broker_trouble)
    ages = f"attitude {_age(news['attitude_age_s'])}, fix {_age(news['fix_age_s'])}"
    top = Text.assemble(
        _text(f" {news['mode'].upper()} ", f"bold reverse {news['level']}"),
        _text(f"  {latest.config.vehicle}  {ages}" + "  by downlink" * news["via_downlink"]),
    )
    angles = Table.grid(padding=(0, 2))
    for name, (degrees, sigma) in news["angles"].items():
        words = (
            name,
            f"{degrees:10.5f}°",
            "" if sigma is None else f"±{sigma:.2f}″",
            "" if news["live"] else "OLD",
        )
        angles.add_row(*(_text(each, "" if news["live"] else "dim") for each in words))
    health = Table.grid(padding=(0, 2))
    for each in details["health"]:
        rate = f"{each['rate_hz']:.1f} Hz" if each.get("rate_hz") else ""
        off = "" if each["off_arcsec"] is None else f"{each['off_arcsec']:.0f}″ off"
        reason = _text(f"{off}  {each.get('reason') or ''}".strip())
        health.add_row(_mark(each.get("level")), _text(each["name"]), rate, reason)
    for each in details["quality"]:
        if each["level"] is not Level.GREEN:
            health.add_row(
                _mark(each["level"]),
                _text(each["name"]),
                f"{each['value']:.3g}",
                f"yellow {each['yellow']:g}, red {each['red']:g}",
            )
    cameras = [
        _text(f"{each['name']}: {seen['matched']} matched of {seen['stars']}" + _focus(each))
        for each in details["cameras"]
        if (seen := each["status"]) and each["live"]
    ]
    events = Table.grid(padding=(0, 2))
    for event in list(latest.events)[-_EVENTS:]:
        when = f"{datetime.fromtimestamp((event.t_ns or 0) // 10**9, UTC):%H:%M:%S}"
        events.add_row(when, _mark(event.level), _text(event.text))
    return Group(top, _text(news["why"] or ""), angles, *cameras, "", health, "", events)


def _text(words: str, style: str = "") -> Text:
    """Nothing from the bus may be markup, or an escape code."""
    return Text(printable(words), style)


def _mark(level: Level | None) -> Text:
    return Text(_MARKS[level], level or "dim")


def _age(age_s: float | None) -> str:
    return "none" if age_s is None else f"{age_s:.1f} s ago"


def _focus(camera: scene.Scene) -> str:
    preview = camera["preview"]
    if not (preview and preview["star_width_px"]):
        return ""
    return ", {star_width_px:.1f} px wide, sky {sky:.0f}, {saturated:.2%} saturated".format(
        **preview
    )
