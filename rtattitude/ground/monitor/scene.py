"""The state of the flight as plain data, for the page and the terminal to show."""

import math
from typing import Any

from rtattitude.bus.calibration import InnovationPacket
from rtattitude.bus.operations import (
    CameraStatus,
    HealthPacket,
    Level,
    NamedPacket,
    PreviewPacket,
    QualityPacket,
    StatusPacket,
)
from rtattitude.bus.packets import AttitudePacket
from rtattitude.geometry.vector import ARCSEC
from rtattitude.ground.monitor import pointing
from rtattitude.ground.monitor.latest import LatestValues

Scene = dict[str, Any]

_ATTITUDE_HOLDS_S, _STATUS_HOLDS_S, _HEALTH_HOLDS_S, _PICTURE_HOLDS_S = 1.0, 2.0, 4.0, 3.0
_THUMBNAIL_HOLDS_S, _BEHIND_S = 90.0, 5.0
_LEVELS = {
    "tracking": Level.GREEN,
    **dict.fromkeys(("coasting", "stars_only", "coarse"), Level.YELLOW),
}


def live_attitude(latest: LatestValues) -> AttitudePacket | None:
    return (
        latest.read(AttitudePacket, "attitude")
        if latest.is_live("attitude", _ATTITUDE_HOLDS_S)
        else None
    )


def live_status(latest: LatestValues) -> StatusPacket | None:
    return (
        latest.read(StatusPacket, "status") if latest.is_live("status", _STATUS_HOLDS_S) else None
    )


def live_healths(latest: LatestValues) -> dict[str, HealthPacket]:
    """By the end of each one's topic."""
    topics = (
        each
        for each in latest.heard
        if each.startswith("health/") and latest.is_live(each, _HEALTH_HOLDS_S)
    )
    return {
        t.removeprefix("health/"): health
        for t in topics
        if (health := latest.read(HealthPacket, t))
    }


def live_quality(latest: LatestValues) -> QualityPacket | None:
    return (
        latest.read(QualityPacket, "quality")
        if latest.is_live("quality", _HEALTH_HOLDS_S)
        else None
    )


def live_cameras(latest: LatestValues) -> dict[str, CameraStatus]:
    """The status keeps a camera's last counts, however long it has been silent."""
    status, healths = live_status(latest), live_healths(latest)
    return {
        name: each
        for name, each in (status.cameras.items() if status and status.ready else ())
        if latest.is_live(f"named/{name}", _PICTURE_HOLDS_S)
        or ((health := healths.get(f"cameras/{name}")) and health.level is not Level.RED)
    }


def headline(latest: LatestValues, broker_trouble: str | None) -> Scene:
    """What changes fast. `live` says whether the angles are of now."""
    last = latest.read(AttitudePacket, "attitude")
    status = live_status(latest)
    quality = latest.read(QualityPacket, "quality")
    now = None if broker_trouble else live_attitude(latest)
    last_status = latest.read(StatusPacket, "status")
    why: str | None
    if broker_trouble:
        mode, why = "no broker", broker_trouble
    elif now:
        mode, why = now.mode, status.reason if status and status.mode == now.mode else None
    elif last_status and not last_status.ready:
        mode, why = "service down", last_status.reason
    elif status and status.mode == "searching":
        mode, why = "searching", status.reason
    else:
        mode = "no data"
        why = "no attitude is coming." if status else "nothing is coming from the service."
    site, fix_age = pointing.site_of(latest), quality and quality.indicators.get("fix_age_s")
    # Its age is counted in packet time, which stands still between attitudes.
    fix_age_s = fix_age.value + (latest.age_s("attitude") or 0.0) if fix_age else None
    level, behind_s = _LEVELS.get(mode, Level.RED), now and pointing.latency_s(latest, now)
    if behind_s and abs(behind_s) > _BEHIND_S:
        level, side = Level.YELLOW, "behind" if behind_s > 0 else "ahead of"
        why = (
            f"{why or ''} The attitude is stamped {abs(behind_s):.0f} s {side} this computer's "
            "clock: it is delayed, or replayed, or the clocks differ."
        ).lstrip()
    return {
        "mode": mode,
        "level": level,
        "why": why,
        "live": now is not None,
        "via_downlink": latest.by_downlink("attitude") or latest.by_downlink("status"),
        "attitude_age_s": latest.age_s("attitude"),
        "fix_age_s": fix_age_s,
        "t_ms": last and last.t_ns // 10**6,
        "resets": last and last.resets,
        "sun_angle_deg": last and last.sun_angle_deg,
        "angles": pointing.angles(last, site) if last else {},
        "alarms": status.alarms if status and not broker_trouble else [],
    }


def details(latest: LatestValues, broker_trouble: str | None) -> Scene:
    """What changes once a second."""
    last, quality = latest.read(AttitudePacket, "attitude"), live_quality(latest)
    sending = live_cameras(latest)
    healths = {} if broker_trouble else live_healths(latest)
    sensors = [name.replace(".", "/", 1) for name in latest.config.sensors]
    others = sorted(t.removeprefix("health/") for t in latest.heard if t.startswith("health/"))
    return {
        "health": [
            {
                "name": name.replace("/", ".", 1),
                **(healths[name].model_dump() if name in healths else {}),
                "off_arcsec": None if broker_trouble else _disagreement_arcsec(latest, name),
            }
            for name in dict.fromkeys([*sensors, *others])
        ],
        "quality": [
            {"name": name, **each.model_dump()}
            for name, each in (quality.indicators.items() if quality and not broker_trouble else ())
        ],
        "cameras": [
            _camera(latest, name, sending.get(name), bool(broker_trouble))
            for name in latest.config.cameras
        ],
        "sky": last and pointing.sky(last, pointing.site_of(latest), latest.config),
    }


def _disagreement_arcsec(latest: LatestValues, sensor: str) -> float | None:
    """The size of its latest innovation."""
    topic = f"innovation/{sensor}"
    last = latest.read(InnovationPacket, topic) if latest.is_live(topic, _HEALTH_HOLDS_S) else None
    return min(math.hypot(*last.residual), math.pi) / ARCSEC if last and last.residual else None


def _camera(latest: LatestValues, name: str, seen: CameraStatus | None, is_cut_off: bool) -> Scene:
    camera = latest.config.cameras[name]
    preview = latest.read(PreviewPacket, f"preview/{name}")
    named = latest.read(NamedPacket, f"named/{name}")
    if preview and named and named.t_ns != preview.t_ns:
        # Marks must never be drawn on another frame than their own.
        is_behind = (latest.age_s(f"preview/{name}") or 0.0) > (
            latest.age_s(f"named/{name}") or 0.0
        ) + _PICTURE_HOLDS_S
        preview, named = (None, named) if is_behind else (preview, None)
    topic = f"{'preview' if preview else 'named'}/{name}"
    age_s, is_live = latest.age_s(topic), latest.is_live(topic, _PICTURE_HOLDS_S)
    if age_s is None or latest.by_downlink(topic):
        # A thumbnail is long on its way, so the camera is judged by its health.
        if preview and age_s is not None and (last := latest.read(AttitudePacket, "attitude")):
            age_s = max(age_s, (last.t_ns - preview.t_ns) * 1e-9)
        is_live = seen is not None and (age_s or 0.0) < _THUMBNAIL_HOLDS_S
    return {
        "name": name,
        "size_px": [camera.width_px, camera.height_px],
        "age_s": age_s,
        "live": is_live and not is_cut_off,
        "preview": preview and preview.model_dump(exclude={"image"}) | {"t_ns": str(preview.t_ns)},
        "stars": named and list(zip(named.x_px, named.y_px, named.fates, strict=False)),
        "status": seen and seen.model_dump(),
    }
