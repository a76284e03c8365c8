"""Times in FITS headers and event lists, against astropy's own time scales."""

import json
from datetime import UTC, datetime

import msgpack
import numpy as np
import pytest
from astropy.io import fits
from astropy.time import Time, TimeDelta
from astropy.utils import iers

from rtattitude import InputError, read_image
from rtattitude.formats.importing.importer import write_log
from rtattitude.formats.importing.mapping import Mapping
from rtattitude.ground.reconstruct.inputs.events import event_times
from rtattitude.ground.reconstruct.request import Events
from tests.support.flights import STAR_LISTS, config, edited, fly, scenario
from tests.support.hindsight import hindsight, messages_in

iers.conf.auto_download, iers.conf.auto_max_age = False, None
MIDDLE = datetime(2026, 3, 7, 5, 0, 1, 250_000, UTC)
START, END, MJD = "2026-03-07T05:00:00.250", "2026-03-07T05:00:02.250", 61106.20833622685


def image_with(path, cards):
    fits.writeto(path, np.zeros((16, 16), np.uint16), fits.Header(cards), overwrite=True)
    return read_image(path)


@pytest.mark.parametrize(
    ("cards", "off_s", "resolution_s"),
    [
        ({"DATE-OBS": START, "EXPOSURE": 2.0}, 0, 1e-3),
        ({"DATE-BEG": START, "DATE-END": END}, 0, 1e-3),
        ({"DATE-END": END, "EXPTIME": 2.0}, 0, 1e-3),
        ({"MJD-AVG": MJD + 1 / 86_400}, 0, 1e-6),
        ({"DATE-OBS": "2026-03-07", "MJD-OBS": MJD, "EXPTIME": 2.0}, 0, 1e-6),
        ({"DATE-OBS": "2026-03-06", "MJD-OBS": MJD, "EXPTIME": 2.0}, 0, 1e-6),
        ({"DATE-OBS": START[:19], "MJD-OBS": MJD, "EXPTIME": 2.0}, 0, 1e-6),
        ({"DATE-OBS": START, "DATE-AVG": "2026-03-07T05:00:01", "EXPTIME": 2.0}, 0, 1e-3),
        ({"DATE-OBS": "2026-03-07", "UT": START[11:], "EXPTIME": 2.0}, 0, 1e-3),
        ({"DATE-OBS": START, "MJD-OBS": MJD + 0.3, "EXPTIME": 2.0}, 0, 1e-3),
        ({"DATE-OBS": START, "MJD-OBS": 61106.20834, "EXPTIME": 2.0}, 0, 1e-3),
        ({"DATE-OBS": START[:19], "EXPTIME": 2.0}, -0.25, 1),
        ({"DATE-OBS": START[:19], "MJD-OBS": 61106 + 5 / 24, "EXPTIME": 2.0}, -0.25, 1),
        ({"DATE-OBS": "2026-03-07"}, -18_001.25, 86_400),
        ({"DATE-AVG": "2026-03-07T05:00:01.250", "TIMESYS": "LOCAL"}, 0, 86_400),
    ],
)
def test_the_finest_consistent_time_is_taken(cards, off_s, resolution_s, tmp_path):
    image = image_with(tmp_path / "a.fits", cards)
    assert (image.time - MIDDLE).total_seconds() == pytest.approx(off_s, abs=1e-5)
    assert 0.08 < image.time_resolution_s / resolution_s < 10
    assert image.time_is_exact == (resolution_s < 1)


@pytest.mark.parametrize("scale", ["tai", "tt", "tdb", "tcg", "tcb"])
def test_time_scales(scale, tmp_path):
    stated = getattr(Time(MIDDLE, precision=6), scale).isot
    image = image_with(tmp_path / "a.fits", {"DATE-AVG": stated, "TIMESYS": scale.upper()})
    assert abs((image.time - MIDDLE).total_seconds()) < (2e-3 if scale[-1] == "b" else 2e-6)


def test_headers_from_another_program(data):
    cases = json.loads((data / "cases/truth.json").read_text())
    for name in (each for each in cases if each.endswith(".fits")):
        wanted = datetime.fromisoformat(f"{cases[name]['mid_exposure_utc']}Z")
        assert abs((read_image(data / "cases" / name).time - wanted).total_seconds()) < 1e-5, name


def test_an_import_passes_the_resolution_on(tmp_path):
    image_with(tmp_path / "1.fits", {"DATE-OBS": START})
    image_with(tmp_path / "2.fits", {"DATE-OBS": END[:19]})
    small = config(cameras={"main": {"width_px": 16, "height_px": 16}})
    write_log(Mapping(cameras={"main": {"images": tmp_path}}), small, tmp_path / "a.mcap")
    frames = [msgpack.unpackb(each.payload) for each in messages_in(tmp_path / "a.mcap")]
    assert [each.get("time_sigma_s") for each in frames] == [None, pytest.approx(3**-0.5)]


def test_whole_seconds_leave_the_filter_and_the_smoother_honest(tmp_path):
    def cut_off(timed):
        for t_s, each in timed:
            if each.topic == "stars/main":
                t_ns = msgpack.unpackb(each.payload)["t_ns"] // 10**9 * 10**9
                if t_ns == flight.start_ns:
                    continue  # that is before the gyro's first sample
                each = edited(each, t_ns=t_ns, time_sigma_s=3**-0.5)
            yield t_s, each

    flight = scenario("float", STAR_LISTS, duration_s=60.0, cameras={"main": {"rate_hz": 0.73}})
    flown = fly(flight, tamper=cut_off)
    assert not flown.column("resets").any() and flown.longest_wrong_s() == 0
    assert flown.counts("stars/main")["fused"] > 40
    assert hindsight(tmp_path, flight, tamper=cut_off).sigmas_off.max() < 6


def event_list(path, times, name="TIME", **cards):
    table = fits.BinTableHDU.from_columns([fits.Column(name, "D", array=times)], name="EVENTS")
    table.header.update(cards)
    fits.HDUList([fits.PrimaryHDU(), table]).writeto(path)
    return path


@pytest.mark.parametrize(
    "cards",
    [
        {"MJDREF": 50814.0, "TIMESYS": "TT"},
        {"MJDREFI": 51910, "MJDREFF": 7.428703703703703e-4, "TIMESYS": "TT", "TIMEZERO": 3.5},
        {"MJDREF": 50814.0, "TIMESYS": "UTC"},
        {"MJDREF": 61106.0, "TIMESYS": "TAI", "TIMEUNIT": "d"},
    ],
)
def test_an_event_lists_times(cards, tmp_path):
    days = cards.get("MJDREF", cards.get("MJDREFI")), cards.get("MJDREFF", 0.0)
    zero = Time(*days, format="mjd", scale=cards["TIMESYS"].lower())
    since = Time(MIDDLE) + TimeDelta([0.0, 0.5], format="sec") - zero
    times = since.to_value(cards.get("TIMEUNIT", "s")) - cards.get("TIMEZERO", 0.0)
    (t_ns,) = event_times(Events(event_list(tmp_path / "evt.fits.gz", times, **cards)))
    assert t_ns - round(MIDDLE.timestamp() * 1e3) * 10**6 == pytest.approx([0, 5e8], abs=500)


@pytest.mark.parametrize(
    ("times", "cards", "cause"),
    [
        ([1.0], {}, "no MJDREF"),
        ([1.0], {"name": "PHA"}, "no column 'TIME'"),
        ([1.0, np.nan], {"MJDREF": 50814.0}, "row 2"),
        ([1.0], {"MJDREF": 50814.0, "TIMEREF": "SOLARSYSTEM"}, "barycentre"),
    ],
)
def test_an_event_list_that_is_unclear_is_refused(times, cards, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        list(event_times(Events(event_list(tmp_path / "evt.fits", times, **cards))))
