"""`plan flight`: where each target is through a flight, for a gondola that hangs upright."""

from collections.abc import Iterator, Sequence
from itertools import groupby

import erfa
import numpy as np
from scipy.spatial.transform import Rotation

from rtattitude.arrays import Floats
from rtattitude.config.settings import Config
from rtattitude.formats.tables.target_list import Target
from rtattitude.geometry.angles import attitude_of, direction_of, wrapped_deg
from rtattitude.geometry.vector import vector_at
from rtattitude.ground.plan.outputs import Record
from rtattitude.ground.plan.stars.job import Planner
from rtattitude.ground.plan.stars.selection import GuideMode
from rtattitude.service.sensors import observer_of
from rtattitude.sky import bodies
from rtattitude.sky.astrometry import EARTH_RATE_RAD_S, apparent
from rtattitude.sky.constants import EARTH_RADIUS_M
from rtattitude.sky.observer import Site

# The Sun's and the Moon's limbs, lifted by refraction, show this far below the horizon.
_LIMB_DEG = 1.5


class Voyage:
    """The sky at each step of a flight."""

    def __init__(self, config: Config, times_ns: Sequence[int], sites: Sequence[Site]) -> None:
        self._settings, observer = config.plan, observer_of(config.site)
        self.times = [f"{np.datetime64(t_ns, 'ns').astype('datetime64[s]')}Z" for t_ns in times_ns]
        self._skies = []
        for t_ns, site in zip(times_ns, sites, strict=True):
            observer.add_fix(t_ns, site)
            self._skies.append(observer.sky_at(t_ns))
        self._icrs_from_enu = Rotation.from_quat([sky.q_icrs_from_enu for sky in self._skies])
        self._up = self._icrs_from_enu.apply([0.0, 0.0, 1.0])
        self._latitudes = np.radians([site.lat_deg for site in sites])
        heights_m = np.maximum([site.height_m for site in sites], 0.0)
        self._horizon_deg = -np.degrees(np.arccos(EARTH_RADIUS_M / (EARTH_RADIUS_M + heights_m)))
        self._bodies = {
            "sun": np.array([bodies.sun(t_ns) for t_ns in times_ns]),
            "moon": np.array(list(map(bodies.moon, times_ns, sites))),
        }

    def follow(self, target: Target, planner: Planner) -> Record:
        star = direction_of(target.ra_deg, target.dec_deg)
        seen = np.array([apparent(sky, vector_at(star, 0)) for sky in self._skies])
        east, north, up = self._icrs_from_enu.inv().apply(seen).T
        az, el = np.arctan2(east, north), np.arctan2(up, np.hypot(east, north))
        upright = attitude_of(target.ra_deg, target.dec_deg, 0.0)
        _, zenith_east, zenith_north = upright.inv().apply(self._up).T
        rolls_deg = wrapped_deg(-np.degrees(np.arctan2(zenith_east, zenith_north)))
        rate_rad_s = EARTH_RATE_RAD_S * np.cos(self._latitudes) * np.cos(az) / np.cos(el)
        aims = upright * Rotation.from_rotvec(np.outer(rolls_deg, [1, 0, 0]), degrees=True)
        axes = {
            guide_camera.name: aims.apply(guide_camera.camera_from_aim[2])
            for guide_camera in planner.guide_cameras
        }
        angles = {
            "az_deg": np.degrees(az) % 360,
            "el_deg": np.degrees(el),
            "roll_deg": rolls_deg,
            "roll_rate_deg_h": np.degrees(rate_rad_s) * 3_600,
            **{f"{name}_deg": _apart_deg(body, star) for name, body in self._bodies.items()},
            "sun_el_deg": self._elevations_deg(self._bodies["sun"]),
        }
        counts = {
            name: ring.counts(rolls_deg) * (self._elevations_deg(axis) > self._horizon_deg)
            for (name, axis), ring in zip(
                axes.items(), planner.survey(target, GuideMode.IDOP).rings, strict=True
            )
        }
        watched = {"": star} | {f" to cameras.{name}": axis for name, axis in axes.items()}
        reasons = self._reasons(angles["el_deg"], watched, np.sum(list(counts.values()), axis=0))
        rows = (np.round(list(angles.values()), 3).T + 0.0).tolist()
        samples = [
            {
                "time": time,
                **dict(zip(angles, rows[k], strict=True)),
                "stars": {name: int(each[k]) for name, each in counts.items()},
                "observable": reasons[k] is None,
                "reason": reasons[k],
            }
            for k, time in enumerate(self.times)
        ]
        place = {"ra_deg": round(target.ra_deg, 6), "dec_deg": round(target.dec_deg, 6)}
        return {
            "name": target.name,
            **place,
            "windows": list(_windows(samples)),
            "samples": samples,
        }

    def _elevations_deg(self, directions: Floats) -> Floats:
        return 90 - _apart_deg(directions, self._up)

    def _reasons(self, el_deg: Floats, axes: dict[str, Floats], stars: Floats) -> list[str | None]:
        """The first that holds, at each step."""
        given = self._settings
        bars = [
            ("below the horizon", el_deg < self._horizon_deg),
            ("too low", el_deg < given.elevation_deg[0]),
            ("too high", el_deg > given.elevation_deg[1]),
        ]
        for (name, body), limit_deg in zip(
            self._bodies.items(), (given.sun_deg, given.moon_deg), strict=True
        ):
            is_up = self._elevations_deg(body) > self._horizon_deg - _LIMB_DEG
            bars += [
                (
                    f"the {name.title()} is too near{to}",
                    is_up & (_apart_deg(body, axis) < limit_deg),
                )
                for to, axis in axes.items()
            ]
        bars.append(("no guide stars", stars == 0))
        holds = np.array([each for _, each in bars])
        return [bars[step.argmax()][0] if step.any() else None for step in holds.T]


def _windows(samples: Sequence[Record]) -> Iterator[Record]:
    for is_observable, group in groupby(samples, key=lambda each: each["observable"]):
        if is_observable:
            run = list(group)
            rolls_deg = np.unwrap([each["roll_deg"] for each in run], period=360)
            yield {
                "from": run[0]["time"],
                "to": run[-1]["time"],
                "highest_el_deg": round(max(each["el_deg"] for each in run), 1),
                "roll_change_deg": round(float(np.ptp(rolls_deg)), 1),
                "fewest_stars": min(sum(each["stars"].values()) for each in run),
            }


def _apart_deg(one: Floats, other: Floats) -> Floats:
    return np.degrees(erfa.sepp(one, other))
