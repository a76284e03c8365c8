"""Against gpsd's own decoding of real receivers' logs."""

import json
import os
import shutil
import subprocess
import time
from datetime import datetime
from functools import reduce
from operator import xor

import pytest
from pyubx2 import SET, UBXMessage, UBXReader
from rtattitude.sim.wire import nmea

from rtattitude.bus.packets import GpsPacket
from tests.conftest import lacking
from tests.support.devices import Running, cable, driver, in_pieces, write_all
from tests.support.live import is_listening, process, wait_for
from tests.support.ports import free_port

ROLLOVER_NS = 1_024 * 7 * 86_400 * 10**9
LOGS = [
    *("beidou-gb", "garmin17n", "gp-320fw-2019-04-06-overflow", "gp-320fw-2019-04-07-coldboot"),
    *(
        "hab-gpspi",
        "neo-m8n",
        "nmea-rtk",
        "ublox-8",
        "ublox-zed-f9p-hp",
        "ublox-zed-f9t-ubx_nmea_l5",
    ),
]
GPSD = shutil.which("gpsd", path="/usr/sbin:/usr/bin:/usr/local/sbin")


def by_gpsd(data, name):
    """Its last three-dimensional report of each instant."""
    lines = (data / f"gnss/{name}.log.chk").read_bytes().splitlines()
    reports = [json.loads(line) for line in lines if line.startswith(b'{"class":"TPV"')]
    fixes = (each for each in reports if each["mode"] == 3 and {"time", "altHAE"} <= each.keys())
    return {
        round(datetime.fromisoformat(each["time"]).timestamp() * 1e3) * 10**6: each
        for each in fixes
    }


def sentences(*texts):
    return b"".join(f"${each}*{reduce(xor, each.encode()):02X}\r\n".encode() for each in texts)


def decoded(raw, sizes=(10**6,)):
    receiver = driver("gps", driver="gnss")
    return in_pieces(receiver.decode, raw + sentences("GPZDA,010203.00,01,01,2001,,"), sizes)


@pytest.mark.parametrize("name", LOGS)
def test_every_log_agrees_with_gpsd(name, data):
    raw, theirs = (data / f"gnss/{name}.log").read_bytes(), by_gpsd(data, name)
    if name == "neo-m8n":  # gpsd moves its 2015 to 2034, and we take the date as sent
        theirs = {t_ns - ROLLOVER_NS: each for t_ns, each in theirs.items()}
    fixes = decoded(raw)
    assert fixes == decoded(raw, [1, 13, 200])
    ours = {fix.t_ns: fix for fix in fixes}
    # gpsd passes over one sound epoch in some logs, as it learns which sentence ends a cycle.
    assert len(ours) == len(fixes) and len(ours.keys() - theirs.keys()) <= 1
    for t_ns, report in theirs.items():
        assert ours[t_ns][1:3] == pytest.approx((report["lat"], report["lon"]), abs=2e-7)
        assert ours[t_ns].height_m == pytest.approx(report["altHAE"], abs=0.11)


GGA = "GPGGA,{},4807.038,S,01131.000,W,{},{},0.9,39512.4,M,46.9,M,,"
RMC = "GPRMC,{},{},4807.038,S,01131.000,W,100.0,90.0,{},,,A"


def test_a_fix_at_float_across_midnight_and_a_leap_second():
    first, second = decoded(
        sentences(
            *(GGA.format("235959.00", 1, 9), RMC.format("235959.00", "A", "311216")),
            *(GGA.format("235960.00", 1, 9), GGA.format("000000.00", 1, 9)),
        )
    )
    assert (first.t_ns, second.t_ns) == (1_483_228_799 * 10**9, 1_483_228_800 * 10**9)
    assert first[1:4] == pytest.approx((-48.1173, -11.516667, 39_559.3))
    assert first.velocity_ned_m_s == pytest.approx((0, 51.444, 0), abs=1e-3)


@pytest.mark.parametrize(
    ("quality", "satellites", "status"), [(0, 9, "A"), (6, 9, "A"), (1, 3, "A"), (1, 9, "V")]
)
def test_no_packet_without_a_valid_fix(quality, satellites, status):
    raw = sentences(
        GGA.format("120000", quality, satellites), RMC.format("120000", status, "010126")
    )
    assert decoded(raw) == []


def test_a_two_dimensional_fix_is_left_out_when_gsa_says_so():
    epochs = (
        (GGA.format(at, 1, 4), RMC.format(at, "A", "010126"), f"GPGSA,A,{mode},{'01,' * 12}2,1,1")
        for at, mode in (("120000", 3), ("120001", 2), ("120002", 3))
    )
    fixes = decoded(sentences(*(each for epoch in epochs for each in epoch)))
    assert [fix.t_ns // 10**9 % 60 for fix in fixes] == [0, 2]


def test_nav_pvt_has_the_last_word_even_when_nmea_comes_first():
    raw, flags = b"", {"validDate": 1, "validTime": 1, "gnssFixOk": 1, "velD": -5_000}
    for second, kind in enumerate((3, 3, 2, 3)):
        at, when = f"12000{second}", {"year": 2026, "month": 1, "day": 1, "hour": 12}
        raw += sentences(GGA.format(at, 1, 9), RMC.format(at, "A", "010126"))
        pvt = UBXMessage("NAV", "NAV-PVT", 0, fixType=kind, second=second, **when, **flags)
        raw += pvt.serialize()
    climbs = {fix.t_ns // 10**9 % 60: fix.velocity_ned_m_s[2] for fix in decoded(raw)[1:]}
    assert climbs == {1: -5, 3: -5}


def test_with_no_date_the_computers_serves_only_if_its_time_agrees():
    def fixes(offset_s):
        times = (time.strftime("%H%M%S", time.gmtime(time.time() + offset_s + k)) for k in range(8))
        return decoded(sentences(*(GGA.format(each, 1, 9) for each in times)))

    assert fixes(0)[-1].t_ns == pytest.approx(time.time_ns() + 7e9, abs=5e9) and fixes(7_200) == []


def test_through_a_pty_it_sets_the_airborne_model_and_reports_a_rollover(data, tmp_path):
    port, raw = tmp_path / "gnss", (data / "gnss/ublox-zed-f9p-hp.log").read_bytes()
    with cable(port) as end, Running("gps", {"driver": "gnss", "port": str(port)}) as running:
        orders = UBXReader(end, msgmode=1)
        assert orders.read()[1].dynModel == orders.read()[1].CFG_NAVSPG_DYNMODEL == 6
        write_all(end, raw)
        wait_for(lambda: len(running.packets) == 29, "every epoch")
        running.wait_for_fault("2019-04-22 21:19:20, disagree with the computer's clock")

    old = GpsPacket(t_ns=time.time_ns() - ROLLOVER_NS, lat_deg=1, lon_deg=2, height_m=3)
    for keys, offset_s in (({}, ROLLOVER_NS / 1e9), ({"earliest_date": "2026-01-01"}, 0)):
        with (
            cable(port) as end,
            Running("gps", {"driver": "gnss", "port": str(port), **keys}) as running,
        ):
            write_all(end, nmea(old.model_copy(update={"t_ns": time.time_ns() - ROLLOVER_NS})))
            wait_for(lambda: running.packets, "a fix")
            assert running.worker.feed.measures["clock_offset_s"] == pytest.approx(offset_s, abs=2)
            assert ("set earliest_date" in (running.worker.feed.problem or "")) == bool(offset_s)


@pytest.mark.parametrize("is_read_only", [False, True])
def test_a_ublox_behind_gpsd_is_made_airborne_or_the_cure_is_named(
    is_read_only, tmp_path, monkeypatch
):
    if GPSD is None:
        lacking("gpsd is not installed")
    monkeypatch.setattr("rtattitude.hil.gnss.gpsd._ANSWER_S", 1.0)
    port, number, heard = tmp_path / "gnss", free_port(), b""
    order = UBXMessage("CFG", "CFG-NAV5", SET, dyn=1, dynModel=6).serialize()
    flags = "-N", "-n", *["-b"] * is_read_only, "-S", number
    with cable(port) as end, process(GPSD, *flags, port.resolve(), stderr=subprocess.DEVNULL):
        os.set_blocking(end.fileno(), False)
        wait_for(lambda: is_listening(number), "gpsd")
        with Running("gps", {"driver": "gpsd", "port": f"tcp://127.0.0.1:{number}"}) as running:
            began_s, orders = time.monotonic(), 0
            while time.monotonic() < began_s + 3.5:
                write_all(
                    end, nmea(GpsPacket(t_ns=time.time_ns(), lat_deg=1, lon_deg=2, height_m=3))
                )
                time.sleep(0.1)
                if (heard := heard + (end.read() or b"")).count(order) > orders:
                    write_all(end, UBXMessage("ACK", "ACK-ACK", 0, clsID=6, msgID=0x24).serialize())
                    orders += 1
            assert running.packets and bool(orders) != is_read_only
            assert ("ubxtool" in (running.worker.fault or "")) == is_read_only


def test_a_real_gpsd_gives_one_packet_an_epoch(tmp_path):
    if GPSD is None:
        lacking("gpsd is not installed")
    port, number, start_ns = tmp_path / "gnss", free_port(), (int(time.time()) - 60) * 10**9
    sent = [
        GpsPacket(
            t_ns=start_ns + k * 10**9,
            lat_deg=-77.8,
            lon_deg=166.7,
            height_m=38_000 + k,
            velocity_ned_m_s=(3, 4, 0),
        )
        for k in range(60)
    ]
    with (
        cable(port) as end,
        process(GPSD, "-N", "-n", "-b", "-S", number, port.resolve(), stderr=subprocess.DEVNULL),
    ):
        wait_for(lambda: is_listening(number), "gpsd")
        with Running("gps", {"driver": "gpsd", "port": f"tcp://127.0.0.1:{number}"}) as running:
            for fix in sent:
                write_all(end, nmea(fix))
                time.sleep(0.03)
            running.packet_when(lambda packet: packet["t_ns"] == sent[-1].t_ns)
    assert len(running.packets) > 10
    for packet, fix in zip(running.packets[::-1], sent[::-1], strict=False):
        assert (packet["t_ns"], packet["height_m"]) == (fix.t_ns, pytest.approx(fix.height_m))
        assert packet["velocity_ned_m_s"][:2] == pytest.approx([3, 4], abs=0.01)
