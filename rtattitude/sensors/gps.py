"""Refuses a GPS fix that the vehicle could not have reached from the last."""

import math

import erfa
import numpy as np

from rtattitude.mekf import tuning
from rtattitude.sky.observer import Site


class _Hypothesis:
    def __init__(self, t_ns: int, site: Site) -> None:
        self.t_ns, self.site, self.votes = t_ns, site, 1
        lon, lat = math.radians(site.lon_deg), math.radians(site.lat_deg)
        self.place_m = erfa.gd2gc(erfa.WGS84, lon, lat, site.height_m)

    def leads_to(self, other: "_Hypothesis") -> bool:
        apart_s, v = abs(other.t_ns - self.t_ns) * 1e-9, self.site.velocity_ned_m_s
        is_in_space = self.site.height_m > tuning.SPACE
        speed = tuning.ORBITAL_SPEED if is_in_space else tuning.UNSTATED_SPEED + math.hypot(*v)
        moved_m = float(np.linalg.norm(other.place_m - self.place_m))
        change_m_s = math.dist(other.site.velocity_ned_m_s, v)
        return (
            moved_m <= tuning.POSITION_SLACK + speed * apart_s
            and change_m_s <= tuning.VELOCITY_SLACK + tuning.MOST_ACCELERATION * apart_s
        )


class PositionGate:
    def __init__(self) -> None:
        self._believed: _Hypothesis | None = None
        self._rival: _Hypothesis | None = None

    def admits(self, t_ns: int, site: Site) -> bool:
        track, believed, rival = _Hypothesis(t_ns, site), self._believed, self._rival
        if believed and believed.leads_to(track):
            track.votes = min(believed.votes + 1, tuning.MOST_TRACK_VOTES)
        elif believed:
            track.votes += rival.votes if rival and rival.leads_to(track) else 0
            if track.votes <= believed.votes:
                self._rival = track
                return False
        self._believed, self._rival = track, None
        return True
