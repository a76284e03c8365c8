"""The identifier actor: star lists in, and out again with a blind solution where there is one.

It never hears from the filter, so each of its solutions is an independent check on it.
"""

from collections.abc import Iterator

from rtattitude.bus.packets import BlindFields, MatchesPacket, Message, StarsPacket, decode
from rtattitude.config.settings import Config
from rtattitude.geometry.camera import focal_sigma
from rtattitude.identify.match import identify_blind
from rtattitude.identify.reasons import why_unsolved
from rtattitude.service.actor import Actor, configured
from rtattitude.service.sensors import centroid_table, index_of, lens_of
from rtattitude.sky.observer import geocentric_sky


class Identifier(Actor):
    name = "identifier"
    topics = ("stars/+",)
    is_slow = True

    def __init__(self, config: Config) -> None:
        super().__init__()
        self._cameras = config.cameras
        self._indexes = {name: index_of(camera) for name, camera in config.cameras.items()}

    def react(self, kind: str, sensor: str, payload: bytes) -> Iterator[Message]:
        configured(self._cameras, sensor, "cameras")
        stars = decode(StarsPacket, payload)
        self.count_arrival(f"stars/{sensor}", stars.seq)
        # Stars found in windows lie near predicted ones by construction, and so prove nothing.
        blind, reason = (None, None) if stars.guided else self._solve(sensor, stars)
        matches = MatchesPacket.model_construct(**stars.__dict__, blind=blind, reason=reason)
        yield matches.on(f"matches/{sensor}")

    def _solve(self, sensor: str, stars: StarsPacket) -> tuple[BlindFields | None, str | None]:
        camera = self._cameras[sensor]
        lens, sigma = lens_of(camera), focal_sigma(camera.fov_deg, camera.fov_error_deg)
        table = centroid_table(stars, lens)
        match = identify_blind(
            table, self._indexes[sensor], geocentric_sky(stars.t_ns), lens, sigma
        )
        if match is None:
            return None, why_unsolved(len(table), lens.fov_deg)
        q, found = match.belief.pose
        if found.mirrored != lens.mirrored:
            # Which axis is flipped decides the mount, and the stars can't tell.
            setting = str(found.mirrored).lower()
            return None, f"the stars match only in a mirror. Set mirrored = {setting}."
        self.count(f"stars/{sensor}", "solved_blind")
        blind = BlindFields(
            q_icrs_from_camera=list(q),
            focal_px=found.focal_px,
            k1=found.k1,
            matched=len(match.pairs),
            scatter_px=match.scatter_px,
        )
        return blind, None
