"""A camera's frames as lists of stars, each solved blind and beside the catalogue's."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from rtattitude.arrays import Array, Floats
from rtattitude.bus.packets import GpsPacket, decode
from rtattitude.config.settings import Config
from rtattitude.detection.stars import FLUX, SIGMA, X, Y, brightest_first
from rtattitude.errors import InputError
from rtattitude.geometry.camera import Lens, are_on_sensor
from rtattitude.ground.calibrate.camera.lens_fit import SEEN, LensFit
from rtattitude.ground.calibrate.camera.star_shapes import shapes_of
from rtattitude.ground.calibrate.sources import SourceFrame, Sources, Subsample, from_packets
from rtattitude.service import sensors
from rtattitude.service.camera.frames import FrameReader
from rtattitude.sky.astrometry import CATALOGUE_SKY, Sky
from rtattitude.sky.observer import Site, geocentric_sky
from rtattitude.starid.chart import COLOUR, MAGNITUDE
from rtattitude.starid.match import identify_blind
from rtattitude.starid.pose import PAIR_STAR, PAIR_VARIANCE, PAIR_X, PAIR_Y
from rtattitude.starid.reasons import why_mirrored, why_unsolved
from rtattitude.starid.view import stars_in_view

_MOST_LISTS, _MOST_FRAMES, _DEEPEST_STARS = 240, 80, 300
_REACH_PX = 2.0

log = logging.getLogger(__name__)


class Shot(NamedTuple):
    name: str
    stars: Floats  # a centroid table
    sky: Sky
    exposure_s: float | None
    temperature_c: float | None


class Solved(NamedTuple):
    shot: Shot
    attitude: Rotation  # ICRS from camera
    lens: Lens
    view: Floats  # the catalogue's stars, as a pair table


class ShotCamera:
    def __init__(self, config: Config, name: str) -> None:
        self._config, self._name, self._settings = config, name, config.cameras[name]
        self._camera = sensors.cameras_of(config)[name]
        self._index = sensors.index_of(self._settings)
        self._reader = FrameReader(name, self._settings)
        self._lights = sensors.lights_of(config, name)
        self.shapes: list[Array] = []  # of the stars in each picture

    def shots(self, sources: Sources, t_ns: int | None) -> Iterator[Shot]:
        """`t_ns` is for images that don't have their own."""
        if sources.log:
            yield from self._from_log(sources)
            return
        observer = sensors.observer_of(self._config.site)
        for picture in sources.pictures(self._config.vehicle, self._name, _MOST_FRAMES):
            # Refraction needs the time to the minute, so a date for them all is not enough.
            sky = CATALOGUE_SKY if t_ns is None else geocentric_sky(t_ns)
            yield self._shot(
                picture, sky if picture.t_ns is None else observer.sky_at(picture.t_ns)
            )

    def solved(self, shot: Shot) -> Solved | str:
        """Or why it is not."""
        camera = self._camera
        match = identify_blind(shot.stars, self._index, shot.sky, camera.lens, camera.focal_sigma)
        if match is None:
            return why_unsolved(len(shot.stars), camera.lens.fov_deg)
        pose = match.estimate.pose
        if pose.lens.mirrored != camera.lens.mirrored:
            return why_mirrored(camera.lens.mirrored)
        depth = min(2 * len(shot.stars) + 20, 2 * _DEEPEST_STARS)
        view = stars_in_view(camera.chart, shot.sky, pose, 2 * _REACH_PX, depth)
        return Solved(shot, Rotation.from_quat(pose.q_icrs_from_camera), pose.lens, view)

    def named(self, frames: list[Solved], fit: LensFit | None) -> Array:
        """By each frame's own solution; or by a fit, which reaches into the corners."""
        parts = []
        for number, (shot, _, _, view) in enumerate(frames):
            measured, predicted = shot.stars[:, X : Y + 1], view[:, PAIR_X : PAIR_Y + 1]
            if fit:
                lens = fit.distortion.lens
                rays = fit.attitudes[number].inv().apply(view[:, :3].copy())
                measured = (
                    fit.distortion.tangents(measured, shot.stars[:, FLUX], np.nan) * lens.focal_px
                )
                predicted = rays[:, :2] / rays[:, 2:] * (lens.parity, 1.0) * lens.focal_px
            gaps, nearest = cKDTree(predicted).query(measured)
            found = np.flatnonzero(gaps < _REACH_PX + 2 * shot.stars[:, SIGMA])
            found = np.sort(found[np.unique(nearest[found], return_index=True)[1]])
            parts.append(self._seen(number, shot, shot.stars[found], view[nearest[found]]))
        return np.concatenate(parts)

    def _seen(self, number: int, shot: Shot, stars: Floats, pairs: Floats) -> Array:
        seen, numbers = np.zeros(len(stars), SEEN), pairs[:, PAIR_STAR].astype(np.int64)
        seen["frame"], seen["star"], seen["direction"] = number, numbers, pairs[:, :3]
        seen["place_px"], seen["flux"] = stars[:, X : Y + 1], stars[:, FLUX]
        seen["variance_px2"], seen["catalogue_px2"] = stars[:, SIGMA] ** 2, pairs[:, PAIR_VARIANCE]
        seen["magnitude"], seen["colour"] = self._camera.chart.stars[numbers][
            :, [MAGNITUDE, COLOUR]
        ].T
        seen["temperature_c"] = np.nan if shot.temperature_c is None else shot.temperature_c
        return seen

    def _from_log(self, sources: Sources) -> Iterator[Shot]:
        """The lists that were made in flight have had streaks allowed for, so they come first."""
        lists, frames = (
            Subsample[tuple[bytes, bytes]](most) for most in (_MOST_LISTS, _MOST_FRAMES)
        )
        kept, gps = {f"stars/{self._name}": lists, f"frame/{self._name}": frames}, b""
        for _, _, (topic, payload) in sources.flight_log().messages(self._config.vehicle):
            if topic.startswith("gps/"):
                gps = payload
            elif topic in kept:
                kept[topic].add((payload, gps))
        from_frames = [
            self._shot(picture, self._sky(picture.t_ns or 0, near or gps))
            for payload, near in frames.items
            for picture in from_packets([payload])
        ]
        yield from self._listed(lists.items, gps) if lists.items else from_frames

    def _listed(self, packets: Iterable[tuple[bytes, bytes]], last_gps: bytes) -> Iterator[Shot]:
        for payload, gps in packets:
            try:
                packet, listed = sensors.read_stars(payload)
            except InputError as error:
                log.warning("a list of stars is left out: %s", error)
                continue
            if not packet.stacked:
                name = f"the stars of {np.datetime64(packet.t_ns // 10**6, 'ms')}"
                sky = self._sky(packet.t_ns, gps or last_gps)
                yield Shot(
                    name, self._stars_among(listed), sky, packet.exposure_s, packet.temperature_c
                )

    def _sky(self, t_ns: int, gps: bytes) -> Sky:
        observer = sensors.observer_of(self._config.site)
        with suppress(InputError):
            fix = decode(GpsPacket, gps)
            observer.add_fix(t_ns, Site(fix.lat_deg, fix.lon_deg, fix.height_m))
        return observer.sky_at(t_ns)

    def _shot(self, picture: SourceFrame, sky: Sky) -> Shot:
        size = self._settings.height_px, self._settings.width_px
        if picture.counts.shape != size:
            raise InputError(
                f"{picture.name} is {picture.counts.shape[1]} × {picture.counts.shape[0]} px, "
                f"but cameras.{self._name} is {size[1]} × {size[0]}"
            )
        exposure_s = picture.exposure_s or self._settings.pixels.dark_exposure_s or 0.0
        pixels = self._reader.pixels_of(picture.counts, exposure_s, picture.temperature_c)
        finder = self._reader.new_finder(_DEEPEST_STARS)
        finder.avoid(self._reader.bad_places_px)
        stars = self._stars_among(finder.search_frame(pixels)[:, : SIGMA + 1])
        self.shapes.append(shapes_of(pixels, stars, finder.star_width_px or 2.0))
        return Shot(picture.name, stars, sky, picture.exposure_s, picture.temperature_c)

    def _stars_among(self, listed: Floats) -> Floats:
        stars = brightest_first(listed)
        stars[:, SIGMA] = stars[:, SIGMA].clip(sensors.LEAST_SIGMA_PX)
        is_star = are_on_sensor(self._camera.lens, stars, 0.0) & (stars[:, FLUX] > 0)
        if self._lights:
            is_star &= ~self._lights.are_at(stars)
        return stars[is_star][:_DEEPEST_STARS]
