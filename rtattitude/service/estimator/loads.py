"""A load in the service: checked against the catalogue, held, and passed to the identifier."""

import logging
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from rtattitude.arrays import Floats
from rtattitude.bus.internal import LoadPacket
from rtattitude.bus.operations import SetLoad, Unload, printable
from rtattitude.bus.packets import VERSION, Message, validated
from rtattitude.config.loads import Guide
from rtattitude.config.settings import Config
from rtattitude.errors import InputError
from rtattitude.geometry import quaternion
from rtattitude.geometry.angles import direction_of
from rtattitude.geometry.quaternion import Quaternion, as_quaternion
from rtattitude.geometry.vector import ARCSEC
from rtattitude.mekf.state import State
from rtattitude.sensors.camera.model import Camera
from rtattitude.sensors.given_attitude import from_angles
from rtattitude.service.identifier.near_solver import DEPTH, Guess
from rtattitude.sky.astrometry import CATALOGUE_SKY, flattened
from rtattitude.sky.catalogue import EPOCH_YEAR
from rtattitude.sky.observer import Observer
from rtattitude.starid.pose import PAIR_STAR, Pose
from rtattitude.starid.view import stars_in_view

# It is sent again and again: with the sky, and for an identifier that has restarted.
_RESEND_NS = 2 * 10**9
# A load's star is the chart's nearest within this, or within two pixels, where pairs are merged.
_SAME_STAR_RAD = 30 * ARCSEC
_DISPUTED_SIGMAS, _NAMED_STRAYS = 6.0, 3

log = logging.getLogger(__name__)


class HeldLoad:
    def __init__(self, config: Config, cameras: Mapping[str, Camera], observer: Observer) -> None:
        self._config, self._cameras, self._observer = config, cameras, observer
        self.packet: LoadPacket | None = None
        self._guess: Guess | None = None
        self._sent_ns: int | None = None
        self.stored: dict[str, Any] | None = None  # for a checkpoint

    def restore(self, stored: dict[str, Any]) -> None:
        """It is checked again, as the config may have changed."""
        try:
            log.info(
                "from the checkpoint, %s", self.take(validated(SetLoad, stored | {"v": VERSION}))
            )
        except InputError as error:
            log.warning("the checkpoint's load is unused: %s", error)

    def take(self, command: SetLoad | Unload) -> str:
        load, guess = None, None
        done = "the load is dropped" if self._guess else "there was no load"
        if isinstance(command, SetLoad):
            load, (guess, strays) = command, guess_of(command, self._config, self._cameras)
            count, about = len(command.stars) - len(strays), f" for {printable(command.name)}"
            done = f"{count} stars of the load{about * bool(command.name)} will be looked for"
            done += "".join(
                f"; none is in cameras.{star.camera} at {star.ra_deg:.4f}, {star.dec_deg:+.4f}"
                for star in strays[:_NAMED_STRAYS]
            )
        serial = self.packet.serial + 1 if self.packet else 0
        self.packet, self._guess, self._sent_ns = LoadPacket(serial=serial, load=load), guess, None
        self.stored = load.model_dump(mode="json", exclude={"id"}) if load else None
        return done

    def due(self, now_ns: int, state: State | None) -> Iterator[Message]:
        if self.packet and (self._sent_ns is None or abs(now_ns - self._sent_ns) >= _RESEND_NS):
            self._sent_ns = now_ns
            sky = flattened(self._observer.sky_at(now_ns)).tolist() if now_ns else None
            news = {"sky": sky, "is_disputed": self._is_disputed_by(state)}
            yield self.packet.model_copy(update=news).on("load")

    def _is_disputed_by(self, state: State | None) -> bool:
        """As while the body is still slewing there, or once it has moved on."""
        if self._guess is None or state is None or state.is_assumed:
            return False
        apart = quaternion.rotvec_between(state.q_icrs_from_body, self._guess.q_icrs_from_body)
        sigma_rad = math.hypot(self._guess.sigma_rad, state.attitude_sigma_rad)
        return math.hypot(*apart) > _DISPUTED_SIGMAS * sigma_rad


def guess_of(
    command: SetLoad, config: Config, cameras: Mapping[str, Camera]
) -> tuple[Guess, list[Guide]]:
    """And its stars that aren't there. If most aren't, as in another equinox, it is refused."""
    if unknown := [star.camera for star in command.stars if star.camera not in cameras]:
        raise InputError(f"the load has stars for cameras.{unknown[0]}, which the config lacks")
    mount = config.frame(command.instrument).mount
    aim = from_angles(command.ra_deg, command.dec_deg, command.roll_deg)
    q = quaternion.multiply(aim, quaternion.inverse(as_quaternion(mount)))
    views = {name: _view(each, q, command.epoch_year) for name, each in cameras.items()}
    guides, strays = {name: dict[int, float]() for name in cameras}, []
    for star in command.stars:
        view, focal_px = views[star.camera], cameras[star.camera].lens.focal_px
        gaps = np.linalg.norm(view[:, :3] - direction_of(star.ra_deg, star.dec_deg), axis=1)
        if gaps.min(initial=1.0) < max(_SAME_STAR_RAD, 2 / focal_px):
            guides[star.camera][int(view[gaps.argmin(), PAIR_STAR])] = star.counts_s or math.nan
        else:
            strays.append(star)
    if 2 * len(strays) >= len(command.stars):
        raise InputError(
            f"{len(strays)} of the load's {len(command.stars)} stars are not catalogue stars in "
            "their cameras' fields. Check its equinox, and that it was planned with this config."
        )
    return Guess(q, math.radians(command.sigma_deg), guides), strays


def _view(camera: Camera, q_icrs_from_body: Quaternion, year: float) -> Floats:
    pose = Pose(quaternion.multiply(q_icrs_from_body, camera.q_body_from_camera), camera.lens)
    sky = CATALOGUE_SKY._replace(years=year - EPOCH_YEAR)
    return stars_in_view(camera.chart, sky, pose, 0.1 * camera.lens.width_px, DEPTH)
