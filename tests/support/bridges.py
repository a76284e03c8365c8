"""A known pointing, from astropy, for each ecosystem's frames."""

import os
import pty
import tty
from contextlib import suppress
from functools import cache

import numpy as np
from astropy import units
from astropy.coordinates import AltAz, EarthLocation, SkyCoord
from astropy.time import Time
from astropy.utils import iers
from pymavlink import mavutil
from scipy.spatial.transform import Rotation

from rtattitude.cli.commands import build_app
from tests.support.flights import config, message
from tests.support.ports import free_port

T_NS = 1_600_000_000 * 10**9
EAST_CONFIG = config()


def run(*arguments):
    assert not build_app()(list(map(str, arguments)), standalone_mode=False)


@cache
def facing_east():
    """A fix, and an attitude that is level and due east, but for aberration."""
    with iers.conf.set_temp("auto_download", False):
        local = AltAz(obstime=Time(T_NS / 1e9, format="unix"), location=EarthLocation(8, 50, 0))
        seen = SkyCoord([90, 0] * units.deg, [0, 90] * units.deg, frame=local).icrs
    turn, _ = Rotation.align_vectors(seen.cartesian.xyz.value.T, [[1, 0, 0], [0, 0, 1]])
    fields = {"seq": 1, "mode": "tracking", "resets": 258, "ra_deg": 1, "dec_deg": 2, "roll_deg": 3}
    fields |= {"rate_rad_s": [0.01, 0.02, 0.03], "bias_rad_s": [0, 0, 0], "q": [*turn.as_quat()]}
    return [
        message("gps/nav", t_ns=T_NS, lat_deg=50, lon_deg=8, height_m=0),
        message("attitude", t_ns=T_NS, cov_rad2=[*np.diag([1e-6, 2e-6, 3e-6]).flat], **fields),
    ]


def autopilot(link):
    """pymavlink's end of a link of that kind, and the bridge's --link."""
    who, where = {"source_system": 1, "source_component": 1}, f"127.0.0.1:{free_port()}"
    if link != "serial":
        pilot = mavutil.mavlink_connection(f"{link}in:{where}", **who)
        return pilot, f"{'udpout' if link == 'udp' else 'tcp'}:{where}"
    return (pilot := _OnPty(**who)), f"{os.ttyname(pilot.far)},921600"


class _OnPty(mavutil.mavfile):
    def __init__(self, **who):
        near, self.far = pty.openpty()
        tty.setraw(self.far)
        os.set_blocking(near, False)
        super().__init__(near, "pty", **who)

    def recv(self, n=None):
        with suppress(BlockingIOError):
            return os.read(self.fd, n or 1)
        return b""

    def write(self, data):
        with suppress(BlockingIOError):
            os.write(self.fd, data)

    def close(self):
        os.close(self.fd)
        os.close(self.far)
