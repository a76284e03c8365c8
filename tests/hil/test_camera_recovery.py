"""A camera must never be lost for good. What no simulator has is here as a stand-in."""

import time
from functools import partial
from importlib.resources import files
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
from PIL import Image
from rtattitude.hil import CameraDriver, DeviceError, Picture, Request
from rtattitude.hil.cameras import genicam
from rtattitude.hil.cameras.feed import CameraFeed
from rtattitude.hil.cameras.video import Video, VideoSettings

from rtattitude.bus.operations import SetCamera
from tests.hil.test_camera_drivers import PIXELS, SMALL, pixels_of
from tests.support.devices import Running, device, through_glare_and_dark
from tests.support.live import wait_for


class Secretive(CameraDriver):
    """It states no limits, and takes any setting. Under 10 ms, or binned, its exposure fails."""

    free_runs, sky_per_s, is_silent = False, 1.0, False

    def read(self):
        if self.request.exposure_s < 0.01 or self.request.binning > 1:
            if self.is_silent:
                return time.sleep(0.01)
            raise DeviceError("its exposure failed")
        time.sleep(0.002)
        level = min(self.sky_per_s * self.request.exposure_s, 1.0)
        return Picture(np.full((48, 64), round(255 * level), np.uint8), self.request.exposure_s)


def running(driver, **keys):
    started = Running("cameras", {"driver": "folder", "path": ".", **keys}, **SMALL)
    started.worker._device = started.worker._device._replace(driver=driver)
    return started


def exposure_settles(camera, condition):
    seen = len(camera.packets)
    wait_for(
        lambda: (
            len(camera.packets) > seen + 20
            and all(condition(each["exposure_s"]) for each in camera.packets[-20:])
        ),
        "the exposure",
    )


@pytest.mark.parametrize("is_silent", [False, True], ids=["refusing", "silent"])
def test_a_setting_that_gives_no_frame_is_taken_back(is_silent, monkeypatch):
    monkeypatch.setattr(Secretive, "is_silent", is_silent)
    monkeypatch.setattr(CameraFeed, "silent_s", property(lambda _: 0.3, lambda *_: None))
    with running(Secretive, exposure_s=0.1) as camera:
        camera.packet_when(bool)
        for count, order in enumerate(({"exposure_s": 0.005}, {"binning": 2}), 1):
            camera.worker.feed.obey(SetCamera(**order))
            wait_for(lambda n=count: camera.worker.counts.get("fallbacks") == n, "the fallback")
            exposure_settles(camera, lambda exposure_s: exposure_s == 0.1)


def test_a_day_of_glare_and_dark_finds_a_limit_that_is_not_stated(monkeypatch):
    monkeypatch.setattr(Secretive, "sky_per_s", 0.1)  # from its very first frame
    with running(Secretive, auto_exposure=True, exposure_s=0.1) as camera:
        for sky_per_s, least_s, most_s in ((0.1, 0.5, 0.5), (1e4, 0.01, 0.02), (0.1, 0.5, 0.5)):
            monkeypatch.setattr(Secretive, "sky_per_s", sky_per_s)
            exposure_settles(camera, lambda each, a=least_s, b=most_s: a <= each <= b)
    assert 0 < camera.worker.counts["fallbacks"] < 8


def test_a_genicam_camera_is_looked_for_again_and_nothing_leaks(monkeypatch):
    producer = str(files("genicam") / "viky.cti")
    found = device("cameras", {"driver": "genicam", "producer": producer}, **SMALL)
    looks = []
    for _ in range(3):
        driver = found.driver(found.settings)
        driver.open()
        driver.close()
        harvester = genicam._harvesters[producer]
        looks.append(harvester.device_info_list[0])
    assert not harvester.image_acquirers and len(set(map(id, looks))) == 3


def after_a_replug(running, unplug, plug):
    unplug()
    wait_for(lambda: running.worker.fault, "the loss")
    running.packets.clear()
    plug()
    return running.packet_when(bool)


def test_a_genicam_camera_through_a_day_and_a_replug(monkeypatch):
    producer = str(files("genicam") / "viky.cti")
    keys = {"driver": "genicam", "producer": producer, "features": {"Width": 320, "Height": 240}}
    with Running("cameras", keys, width_px=320, height_px=240, fov_deg=10.0) as camera:
        camera.packet_when(bool)
        through_glare_and_dark(camera, 1e-6, 0.05)
        harvester = genicam._harvesters[producer]

        def unplug():  # the producer's camera can't be pulled out, so it is hidden
            monkeypatch.setattr(harvester, "update", harvester.device_info_list.clear)
            monkeypatch.setattr(harvester.image_acquirers[0], "try_fetch", None)
            camera.wait_for_fault("no such camera")

        assert after_a_replug(camera, unplug, monkeypatch.undo)


def test_a_v4l2_camera_through_a_day_and_a_replug(monkeypatch):
    monkeypatch.setattr(cv2, "VideoCapture", V4l2)
    with Running("cameras", {"driver": "opencv", "fourcc": "Y10"}, **SMALL) as camera:
        through_glare_and_dark(camera, 0.005, 0.2)
        unplug, plug = (
            partial(monkeypatch.setattr, V4l2, "is_there", each) for each in (False, True)
        )
        assert after_a_replug(camera, unplug, plug)


def test_a_folder_through_glare_and_dark_and_the_loss_of_its_disk(tmp_path):
    (folder := tmp_path / "frames").mkdir()

    def takes(level):
        camera.packets.clear()
        Image.new("L", (64, 48), level).save(folder / f"{time.time_ns()}.png")
        return (pixels_of(camera.packet_when(bool)) == level).all()

    with Running("cameras", {"driver": "folder", "path": str(folder)}, **SMALL) as camera:
        assert takes(255) and takes(0)
        folder.rename(tmp_path / "away")
        camera.wait_for_fault("can't read the folder")
        (tmp_path / "away").rename(folder)
        wait_for(lambda: hasattr(camera.worker._driver, "_tried"), "its return")
        assert takes(100)


@pytest.mark.parametrize("has_ns", [True, False])
@pytest.mark.parametrize("latch_hz", [1e9, 125e6])
def test_genicam_stamps_with_ticks_of_8_ns(has_ns, latch_hz):
    """The camera has been on for 10.25 s, and the exposure began at 10 s."""
    stamps = (
        {"timestamp_ns": 10**10, "timestamp": 10**10} if has_ns else {"timestamp": 1_250_000_000}
    )
    nodes = {
        "TimestampLatch": SimpleNamespace(execute=lambda: None),
        "TimestampLatchValue": SimpleNamespace(value=round(10.25 * latch_hz)),
    }
    driver = genicam.GenICam(genicam.GenICamSettings(driver="genicam", producer="none"))
    driver._nodes = SimpleNamespace(get_node=nodes.get, has_node=nodes.__contains__)
    driver._tick_hz, driver._exposure_s = 125e6, 0.1
    assert (stamp_s := driver._stamp_s(SimpleNamespace(**stamps))) == pytest.approx(10.0)
    assert time.time_ns() - driver._by_latch(stamp_s) == pytest.approx(0.25e9, abs=5e7)


def test_a_video_of_16_bits_keeps_them(tmp_path):
    depth = [cv2.VIDEOWRITER_PROP_DEPTH, cv2.CV_16U, cv2.VIDEOWRITER_PROP_IS_COLOR, 0]
    path, code = str(tmp_path / "a.mkv"), cv2.VideoWriter_fourcc(*"FFV1")
    writer = cv2.VideoWriter(path, cv2.CAP_FFMPEG, code, 20, (64, 48), depth)
    for _ in range(3):
        writer.write(PIXELS)
    writer.release()
    with Running("cameras", {"driver": "opencv", "source": path}, **SMALL) as camera:
        assert (pixels_of(camera.packet_when(bool)) == PIXELS).all()


class V4l2:
    """As OpenCV's cap_v4l.cpp: 8 bits unless told not to convert, and then one row of bytes."""

    is_there = True

    def __init__(self, _source):
        self.values = {cv2.CAP_PROP_CONVERT_RGB: 1, cv2.CAP_PROP_EXPOSURE: 100}
        self.values |= {cv2.CAP_PROP_FRAME_WIDTH: 64, cv2.CAP_PROP_FRAME_HEIGHT: 48}
        self.isOpened, self.getBackendName = lambda: self.is_there, lambda: "V4L2"

    def get(self, name):
        return float(self.values.get(name, 0))

    def set(self, name, value):
        self.values[name] = min(max(value, 50), 2000) if name == cv2.CAP_PROP_EXPOSURE else value
        return name != cv2.CAP_PROP_GAIN

    def read(self):
        time.sleep(0.002)
        if not self.is_there:
            return False, None
        if self.values[cv2.CAP_PROP_CONVERT_RGB]:
            return True, np.dstack([(PIXELS >> 8).astype(np.uint8)] * 3)
        return True, np.pad(PIXELS >> 6, ((0, 0), (0, 8))).view(np.uint8).reshape(1, -1)


def test_v4l2_keeps_ten_bits_shows_its_limits_and_tells_of_a_refusal(monkeypatch):
    monkeypatch.setattr(cv2, "VideoCapture", V4l2)
    driver = Video(VideoSettings(driver="opencv", fourcc="Y10"))
    driver.open()
    for exposure_s, gain in ((1.0, None), (0.001, 3.0)):
        driver.configure(Request(exposure_s, gain, 1, None))
    picture = next(filter(None, (driver.read() for _ in range(9))))
    assert (picture.pixels == PIXELS >> 6).all() and (picture.bits, picture.exposure_s) == (
        10,
        0.005,
    )
    assert (
        driver.exposure_limits_s == (0.005, 0.2) and driver.warning == "it refuses to set its gain"
    )
