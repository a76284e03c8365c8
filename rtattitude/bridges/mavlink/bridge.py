"""The link to a MAVLink system, through pymavlink."""

import asyncio
import math
import os
import threading
import time
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from rtattitude.bridges.horizon import LocalHorizon
from rtattitude.bridges.mavlink.sensors import AutopilotSensors
from rtattitude.bridges.pump import Bridge
from rtattitude.bus.access import Bus
from rtattitude.bus.packets import AttitudePacket, Message, decode
from rtattitude.bus.publisher import Publisher
from rtattitude.config.settings import Config
from rtattitude.errors import InputError
from rtattitude.extras import needed

_NED_FROM_ENU = Rotation.from_matrix([[0, 1, 0], [1, 0, 0], [0, 0, -1]])
_BODY_FROM_FRD, _FLIPS = Rotation.from_quat([1, 0, 0, 0]), np.array([1.0, -1.0, -1.0])
_NETWORKS = "udpin:", "udpout:", "tcp:", "tcpin:"
_SYNC_EVERY_S, _FIRST_SYNCS_EVERY_S, _ASK_EVERY_S = 0.5, 0.1, 5.0
_IMU_EVERY_US, _GPS_EVERY_US = 5_000, 1_000_000


class MavlinkBridge(Bridge):
    topics = "attitude", "gps/+"

    def __init__(
        self,
        config: Config,
        bus: Bus,
        link: str,
        system: int,
        rate_hz: float,
        sensors: Sequence[str],
    ) -> None:
        super().__init__()
        os.environ["MAVLINK20"] = "1"  # pymavlink has no other switch, and ODOMETRY needs it
        library = needed("pymavlink.mavutil", "bridge mavlink")
        library.set_dialect("common")
        self._names, self._system, self.where = library.mavlink, system, link
        self._horizon, self._step_ns = LocalHorizon(config), round(1e9 / rate_hz)
        self._sensors = AutopilotSensors(config, sensors, self.dropped)
        self.publisher = Publisher(bus) if sensors else None
        self._link = _opened(library, link, system)
        self._lock, self._ending = threading.Lock(), threading.Event()
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._asked_ns, self._failure = deque[int](maxlen=20), ""
        self._boot_ns: int | None = None  # the first attitude's time
        self._slot, self._beat_s, self._latest = -1, 0.0, (0, 0.0)

    def start(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._reader.start()

    def close(self) -> None:
        self._ending.set()
        if self._reader.is_alive():
            self._reader.join()
        self._link.close()

    def take(self, message: Message) -> None:
        if message.topic != "attitude":
            self._horizon.take_fix(message)
            return
        packet = decode(AttitudePacket, message.payload)
        self.count_attitude(packet.seq)
        if (horizon := self._horizon.icrs_from_enu(packet.t_ns)) is None:
            self.dropped["attitudes from before there was a position"] += 1
        elif (slot := packet.t_ns // self._step_ns) != self._slot:
            self._slot, self._latest = slot, (packet.t_ns, time.monotonic())
            self._send_attitude(packet, horizon)

    def tick(self) -> None:
        if self._failure:
            raise InputError(f"{self.where} has failed: {self._failure}")
        if (now_s := time.monotonic()) - self._beat_s >= 1:
            names, (t_ns, heard_s), self._beat_s = self._names, self._latest, now_s
            state = names.MAV_STATE_ACTIVE if now_s - heard_s < 2 else names.MAV_STATE_STANDBY
            kind = names.MAV_TYPE_ONBOARD_CONTROLLER, names.MAV_AUTOPILOT_INVALID
            self._send("heartbeat", *kind, 0, 0, state)
            if t_ns:
                t_ns += round((now_s - heard_s) * 1e9)
                self._send("system_time", max(t_ns, 0) // 1_000, self._boot_ms(t_ns))

    def _send_attitude(self, packet: AttitudePacket, icrs_from_enu: Rotation) -> None:
        """It knows no position, which NaN says."""
        turn = _NED_FROM_ENU * icrs_from_enu.inv() * Rotation.from_quat(packet.q) * _BODY_FROM_FRD
        q, rates = turn.as_quat(True, scalar_first=True), _FLIPS * packet.rate_rad_s
        self._send("attitude_quaternion", self._boot_ms(packet.t_ns), *q, *rates, [0.0] * 4)
        covariance, unknown = np.full((6, 6), math.nan), [math.nan] * 3
        covariance[3:, 3:] = np.reshape(packet.cov_rad2, (3, 3)) * np.outer(_FLIPS, _FLIPS)
        frames = self._names.MAV_FRAME_LOCAL_NED, self._names.MAV_FRAME_BODY_FRD
        self._send(
            "odometry",
            *(max(packet.t_ns, 0) // 1_000, *frames, *unknown, q, *unknown, *rates),
            *(covariance[np.triu_indices(6)], unknown * 7),
            *(packet.resets % 256, self._names.MAV_ESTIMATOR_TYPE_VIO),
        )

    def _boot_ms(self, t_ns: int) -> int:
        self._boot_ns = self._boot_ns or t_ns
        return (t_ns - self._boot_ns) // 10**6 % 2**32

    def _send(self, name: str, *fields: Any) -> None:
        try:
            with self._lock:
                getattr(self._link.mav, f"{name}_send")(*fields)
        except (OSError, OverflowError):
            self.dropped["messages that could not be sent"] += 1

    def _read(self) -> None:
        """On its own thread, so that a TIMESYNC is stamped as it comes."""
        synced_s = asked_s = -math.inf
        try:
            while not self._ending.is_set():
                every_s = _SYNC_EVERY_S if self._sensors.clock.is_known else _FIRST_SYNCS_EVERY_S
                if self.publisher and time.monotonic() - synced_s >= every_s:
                    synced_s = time.monotonic()
                    self._asked_ns.append(time.time_ns())
                    self._send("timesync", 0, self._asked_ns[-1])
                if self.publisher and time.monotonic() - asked_s >= _ASK_EVERY_S:
                    asked_s = time.monotonic()
                    self._ask_for_sensors()
                if (message := self._link.recv_msg()) is not None:
                    self._hear(message, time.time_ns())
                else:
                    self._link.select(0.02)
        except Exception as error:  # each of pymavlink's transports has its own
            self._failure = f"{error!s:.200}" or type(error).__name__

    def _ask_for_sensors(self) -> None:
        names, wanted = self._names, self._sensors.topics.keys()
        asked = [(names.MAVLINK_MSG_ID_GPS_RAW_INT, _GPS_EVERY_US)] * ("gps" in wanted)
        asked += [(names.MAVLINK_MSG_ID_HIGHRES_IMU, _IMU_EVERY_US)] * bool(wanted - {"gps"})
        for each in asked:
            to, order = (
                (self._system, names.MAV_COMP_ID_AUTOPILOT1),
                names.MAV_CMD_SET_MESSAGE_INTERVAL,
            )
            self._send("command_long", *to, order, 0, *each, *[0] * 5)

    def _hear(self, message: Any, now_ns: int) -> None:
        source = message.get_srcSystem(), message.get_srcComponent()
        is_sync = message.get_type() == "TIMESYNC"
        if is_sync and not message.tc1:
            self._send("timesync", now_ns, message.ts1)
        elif source == (self._system, self._names.MAV_COMP_ID_AUTOPILOT1):
            if is_sync and message.ts1 in self._asked_ns:
                self._sensors.clock.add(message.ts1, message.tc1, now_ns)
            for packet in self._sensors.take(message):
                with suppress(RuntimeError):  # the loop has ended
                    self._loop.call_soon_threadsafe(self._publish, packet)

    def _publish(self, packet: Message) -> None:
        if self.publisher and not self.publisher.publish(packet):
            self.dropped["sensor packets while the broker was away"] += 1


def _opened(library: Any, link: str, system: int) -> Any:
    """pymavlink would take any other name for a file to read, or a program to run."""
    device, _, baud = link.partition(",")
    is_serial = Path(device).is_char_device() and (not baud or baud.isdigit())
    if not (link.startswith(_NETWORKS) or is_serial):
        raise InputError(
            f"--link must be one of {'HOST:PORT, '.join(_NETWORKS)}HOST:PORT, or DEVICE,BAUD of a "
            f"serial port that exists; got {link:.100}"
        )
    who = {
        "source_system": system,
        "source_component": library.mavlink.MAV_COMP_ID_VISUAL_INERTIAL_ODOMETRY,
    }
    try:
        if is_serial:
            needed("serial", "a serial port")
            return library.mavserial(device, int(baud or 115_200), autoreconnect=True, **who)
        return library.mavlink_connection(link, autoreconnect=True, retries=0, **who)
    except InputError:
        raise
    except (OSError, ValueError, OverflowError) as error:
        raise InputError(f"can't open {link:.100}: {error}") from None
