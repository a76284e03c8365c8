"""What an operator wants of an attitude packet: its uncertainties, its error, and its sky."""

import math
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation, Slerp

from rtattitude.arrays import Floats
from rtattitude.bus.packets import AttitudePacket, GpsPacket, TruthPacket, decode
from rtattitude.config.settings import Config
from rtattitude.errors import InputError
from rtattitude.geometry.vector import ARCSEC
from rtattitude.ground.monitor.latest import LatestValues
from rtattitude.sky import bodies
from rtattitude.sky.observer import Site

_POLE = np.array([0.0, 0.0, 1.0])
_WIDEST_TRUTH_GAP_NS = 200_000_000
_DAY_NS = 86_400 * 10**9


def site_of(latest: LatestValues) -> Site | None:
    for name in latest.config.gps:
        if fix := latest.read(GpsPacket, f"gps/{name}"):
            return Site(fix.lat_deg, fix.lon_deg, fix.height_m)
    site = latest.config.site
    return (
        None
        if site.lat_deg is None or site.lon_deg is None
        else Site(site.lat_deg, site.lon_deg, site.height_m)
    )


def body_sigmas_arcsec(attitude: AttitudePacket) -> Floats:
    return np.sqrt(np.maximum(attitude.cov_rad2[::4], 0.0)) / ARCSEC


def angles(attitude: AttitudePacket, site: Site | None) -> dict[str, tuple[float, float | None]]:
    """Each in degrees, with its sigma as an arc on the sky, in arcseconds."""
    sigmas = body_sigmas_arcsec(attitude)
    east, north = _sigmas_along(attitude, _POLE)
    found: dict[str, tuple[float, float | None]] = {
        "ra": (attitude.ra_deg, east),
        "dec": (attitude.dec_deg, north),
        "roll": (attitude.roll_deg, sigmas.item(0)),
    }
    if attitude.az_deg is not None and attitude.el_deg is not None:
        along, up = (
            _sigmas_along(attitude, bodies.zenith(attitude.t_ns, site)) if site else (None, None)
        )
        found |= {"az": (attitude.az_deg, along), "el": (attitude.el_deg, up)}
    return found


def _sigmas_along(attitude: AttitudePacket, pole: Floats) -> tuple[float, float]:
    """Round the pole, and toward it. A turn about one of those moves +X along the other."""
    _, y, z = Rotation.from_quat(attitude.q).inv().apply(pole)
    turn = math.atan2(z, y)
    axes = np.array([[0, math.cos(turn), math.sin(turn)], [0, -math.sin(turn), math.cos(turn)]])
    variances = (axes @ np.reshape(attitude.cov_rad2, (3, 3)) @ axes.T).diagonal()
    around, toward = (np.sqrt(np.maximum(variances, 0.0)) / ARCSEC).tolist()
    return around, toward


def against_truth(latest: LatestValues) -> tuple[Floats, Floats, float] | None:
    """The latest error and its sigmas in arcseconds, and how long after the truth it came."""
    attitudes, truths = latest.timed["attitude"], latest.timed["truth"]
    if not (attitudes and truths and latest.is_live("truth", 1.0)):
        return None
    true_ns = list(truths)[-50:]
    # At a time that both have, if there is one; or else between two truths.
    t_ns = next((each for each in reversed(true_ns) if each in attitudes), None)
    t_ns = t_ns or next((each for each in reversed(attitudes) if each <= true_ns[-1]), None)
    if t_ns is None:
        return None
    before = max((each for each in true_ns if each <= t_ns), default=None)
    after = min((each for each in true_ns if each >= t_ns), default=None)
    if before is None or after is None or after - before > _WIDEST_TRUTH_GAP_NS:
        return None
    with suppress(InputError):
        attitude = decode(AttitudePacket, attitudes[t_ns].payload)
        ends = Rotation.from_quat(
            [decode(TruthPacket, truths[each].payload).q for each in (before, after)]
        )
        truth = Slerp([0, max(after - before, 1)], ends)(t_ns - before)
        error = (Rotation.from_quat(attitude.q).inv() * truth).as_rotvec() / ARCSEC
        late_ns = attitudes[t_ns].arrived_ns - truths[before].arrived_ns - (t_ns - before)
        return error, body_sigmas_arcsec(attitude), late_ns * 1e-9
    return None


def latency_s(latest: LatestValues, attitude: AttitudePacket) -> float | None:
    """From its stamp to its arrival here, unless it is of another day."""
    timed = latest.timed["attitude"].get(attitude.t_ns)
    late_ns = timed.arrived_ns - attitude.t_ns if timed else _DAY_NS
    return late_ns * 1e-9 if abs(late_ns) < _DAY_NS else None


def sky(attitude: AttitudePacket, site: Site | None, config: Config) -> dict[str, Any]:
    """Unit vectors in ICRS axes."""
    body, footprints = Rotation.from_quat(attitude.q), {}
    for name, camera in config.cameras.items():
        x = math.tan(math.radians(camera.fov_deg) / 2)
        y = x * camera.height_px / camera.width_px
        corners = np.array([[-x, -y, 1], [x, -y, 1], [x, y, 1], [-x, y, 1]]) / math.hypot(x, y, 1)
        footprints[name] = (
            (body * Rotation.from_quat(camera.mount)).apply(corners).round(5).tolist()
        )
    return {
        "boresight": body.apply([1.0, 0.0, 0.0]).round(6).tolist(),
        "footprints": list(footprints.items()),
        "zenith": bodies.zenith(attitude.t_ns, site).round(5).tolist() if site else None,
        "sun": bodies.sun(attitude.t_ns).round(5).tolist(),
        "moon": bodies.moon(attitude.t_ns, site).round(5).tolist(),
    }
