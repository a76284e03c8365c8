"""An attitude from the operator or the config, held until the gyro reaches its time."""

import math
from collections.abc import Callable
from functools import partial

from rtattitude.bus.operations import Launch, SetAttitude
from rtattitude.config.operations import Stance
from rtattitude.config.settings import Config
from rtattitude.config.values import unix_ns
from rtattitude.errors import InputError
from rtattitude.geometry.quaternion import as_quaternion
from rtattitude.navigation.navigator import Mode, Navigator
from rtattitude.sensors.fix import Fix
from rtattitude.sensors.given_attitude import from_angles, given_fix, launch_fix
from rtattitude.service.sensors import observer_of
from rtattitude.sky.observer import Observer


class GivenAttitude:
    def __init__(self, config: Config, observer: Observer) -> None:
        self._site, self._observer = config.site, observer
        self._oldest_ns = round(config.filter.max_latency_s * 1e9)
        self._t_ns: int | None = None
        self._is_configured = config.launch is not None
        self.waiting: Callable[[int], Fix] | None = None
        if config.launch:
            self._t_ns, self.waiting = unix_ns(config.launch.time), self._standing(config.launch)

    def take(self, command: Launch | SetAttitude, navigator: Navigator) -> str:
        if isinstance(command, Launch):
            make = self._standing(command)
        else:
            angles = command.ra_deg or 0.0, command.dec_deg or 0.0, command.roll_deg or 0.0
            q = as_quaternion(command.q) if command.q else from_angles(*angles)
            make = partial(given_fix, q=q, sigma_rad=(math.radians(command.sigma_deg),) * 3)
        if command.t_ns is not None and (why := self._why_stale(command.t_ns, navigator)):
            raise InputError(why)
        self._t_ns, self._is_configured, self.waiting = command.t_ns, False, make
        return "the attitude will be set " + ("at once" if command.t_ns is None else "at that time")

    def offer(self, navigator: Navigator) -> str | None:
        """Give it to the filter if its time has come. Says so, or says why it is not used."""
        make, now_ns = self.waiting, navigator.now_ns
        t_ns = now_ns if self._t_ns is None else self._t_ns
        if make is None or not now_ns or t_ns > now_ns:
            return None
        self.waiting = None
        if why := self._why_stale(t_ns, navigator):
            return f"the launch attitude is not used: {why}"
        if self._is_configured and navigator.mode is Mode.TRACKING:
            return "the launch attitude is not used: the stars have already given a better one"
        navigator.assume(make(t_ns))
        return "the given attitude holds until the first fix"

    def _why_stale(self, t_ns: int, navigator: Navigator) -> str | None:
        ago_ns = navigator.now_ns - t_ns
        if ago_ns <= self._oldest_ns:
            return None
        return f"its time was {ago_ns * 1e-9:.0f} s ago, and how it has turned since is not known"

    def _standing(self, given: Stance) -> Callable[[int], Fix]:
        observer = self._observer
        if given.lat_deg is not None:
            place = {"lat_deg": given.lat_deg, "lon_deg": given.lon_deg}
            observer = observer_of(self._site.model_copy(update=place))
        if not observer.has_position:
            raise InputError("there is no GPS fix yet, so give lat_deg and lon_deg")
        angles_deg = given.heading_deg + given.declination_deg, given.pitch_deg, given.roll_deg
        sigmas_deg = given.heading_sigma_deg, given.tilt_sigma_deg
        return lambda t_ns: launch_fix(t_ns, observer.sky_at(t_ns), angles_deg, sigmas_deg)
