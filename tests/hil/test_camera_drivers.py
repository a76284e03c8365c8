"""Against other people's simulators: Alpaca's, INDI's, GenICam's test producer, and FFmpeg."""

import contextlib
import io
import json
import os
import shutil
import sqlite3
import subprocess
import sys
import time
from importlib.resources import files

import cv2
import numpy as np
import pytest
import tifffile
import yaml
from astropy.io import fits
from PIL import Image
from rtattitude.hil import CameraSettings, Picture, Request
from rtattitude.hil.cameras.exposure import next_exposure_s
from rtattitude.hil.cameras.folder import Folder, FolderSettings
from rtattitude.hil.cameras.shaping import shaped
from rtattitude.sim.simulation import Simulation

from rtattitude import InputError, Solver
from rtattitude.bus.operations import SetCamera
from rtattitude.formats.stored.catalogues import read_catalogue
from tests.conftest import lacking
from tests.support.data import ROOT
from tests.support.devices import CAMERA, Running, through_glare_and_dark
from tests.support.flights import ARCSEC, config, feed, message, scenario
from tests.support.live import is_listening, process, wait_for
from tests.support.ports import free_port

PIXELS = np.random.default_rng(0).integers(0, 65_535, (48, 64), dtype=np.uint16)
SMALL = {"width_px": 64, "height_px": 48, "fov_deg": 10.0}


def pixels_of(packet):
    kind = "u1" if packet["dtype"] == "u8" else "<u2"
    return np.frombuffer(packet["pixels"], kind).reshape(packet["height_px"], packet["width_px"])


def encoded(suffix):
    file = io.BytesIO()
    if suffix == "fits":
        header = fits.Header({"DATE-OBS": "2026-01-02T03:04:05.250", "EXPTIME": 0.5})
        fits.writeto(file, PIXELS, header)
    elif suffix == "tif":
        tifffile.imwrite(file, PIXELS)
    else:
        Image.fromarray(PIXELS).save(file, "png")
    return file.getvalue()


@pytest.mark.parametrize("suffix", ["png", "tif", "fits"])
def test_a_folder_never_gives_a_half_written_image(suffix, tmp_path):
    data = encoded(suffix)
    (tmp_path / f"old.{suffix}").write_bytes(data)
    with Running("cameras", {"driver": "folder", "path": tmp_path}, **SMALL) as running:
        with (tmp_path / f"full size at once.{suffix}").open("wb", buffering=0) as file:
            file.truncate(len(data))
            file.write(data[:-3_000])
            (tmp_path / f"in two goes.{suffix}").write_bytes(data[:-3_000])
            time.sleep(0.6)
            assert running.packets == []
            file.write(data[-3_000:])
        with (tmp_path / f"in two goes.{suffix}").open("ab") as file:
            file.write(data[-3_000:])
        wait_for(lambda: len(running.packets) == 2, "both")
    assert all((pixels_of(each) == PIXELS).all() for each in running.packets)
    wanted_ns = (
        1_767_323_045_500_000_000 if suffix == "fits" else pytest.approx(time.time_ns(), abs=3e10)
    )
    assert running.packets[0]["t_ns"] == wanted_ns


def test_a_folder_passes_over_a_thumbnail_a_new_name_and_a_bare_date(tmp_path):
    with Running("cameras", {"driver": "folder", "path": tmp_path}, **SMALL) as running:
        Image.fromarray(PIXELS[:8, :8]).save(tmp_path / "0.png")
        fits.writeto(tmp_path / "1.fits", PIXELS, fits.Header({"DATE-OBS": "2026-01-02"}))
        wait_for(lambda: running.packets, "the frame")
        (tmp_path / "1.fits").rename(tmp_path / "kept.fits")
        (tmp_path / "2.png").write_bytes(encoded("png"))
        wait_for(lambda: len(running.packets) > 1, "the next")
        time.sleep(0.2)
    assert [each["seq"] for each in running.packets] == [1, 2] and running.worker.counts[
        "unreadable"
    ] == 1
    assert running.packets[0]["t_ns"] == pytest.approx(time.time_ns(), abs=3e10)


def test_a_file_that_is_renamed_while_the_folder_is_listed_is_not_sent_again(tmp_path, monkeypatch):
    folder = Folder(FolderSettings(driver="folder", path=tmp_path))
    folder.open()
    folder.configure(Request(None, None, 1, None))
    (tmp_path / "1.png").write_bytes(encoded("png"))
    assert folder.read()

    def list_then_rename(path):
        monkeypatch.undo()
        entries = list(os.scandir(path))
        (tmp_path / "1.png").rename(tmp_path / "kept.png")
        return entries

    monkeypatch.setattr(os, "scandir", list_then_rename)
    assert [folder.read() for _ in range(3)] == [None] * 3


def test_a_folder_that_is_missing_or_has_the_wrong_size_says_so(tmp_path):
    with Running(
        "cameras", {"driver": "folder", "path": tmp_path / "a", "delete": True}, **CAMERA
    ) as running:
        running.wait_for_fault("can't read the folder")
        (tmp_path / "a").mkdir()
        wait_for(
            lambda: (
                (tmp_path / "a/1.png").write_bytes(encoded("png"))
                and time.sleep(0.1) is None
                and "64 × 48, but" in running.worker.fault
            ),
            "the size",
        )


def test_binning_and_windows_in_software_keep_each_pixel_in_its_place():
    picture = Picture(PIXELS, 0.1)
    means = PIXELS.reshape(24, 2, 32, 2).mean(axis=(1, 3))
    assert abs(shaped(picture, 2, 2, None)[0] - means).max() <= 0.5
    pixels, origin = shaped(picture, 2, 1, (11, 4, 20, 10))
    assert (
        origin == (11, 4)
        and abs(pixels - np.kron(means, np.ones((2, 2)))[4:14, 11:31]).max() <= 0.5
    )
    cut = Picture(PIXELS[6:, 10:], 0.1, origin_px=(10, 6))
    assert (shaped(cut, 1, 1, (12, 8, 5, 5))[0] == PIXELS[8:13, 12:17]).all()


@pytest.mark.parametrize(
    ("sky_e_s", "speed_px_s", "wanted_s"),
    [(100.0, 0.0, 0.5), (100.0, 250.0, 0.04), (3e6, 0.0, 0.0035)],
    ids=["night", "a fast scan", "day"],
)
@pytest.mark.parametrize("exposure_s", [1e-4, 0.5])
def test_auto_exposure_settles_within_six_frames(sky_e_s, speed_px_s, wanted_s, exposure_s):
    chosen, seen = CameraSettings(driver="any"), []
    for seq in range(8):
        camera = {
            "main": {"sky_e_s": sky_e_s, "exposure_s": exposure_s, "width_px": 128, "height_px": 96}
        }
        image = Simulation(scenario(duration_s=1.0, cameras=camera)).cameras["main"].image(seq, 0.5)
        seen.append(exposure_s := next_exposure_s(chosen, exposure_s, image, 65_535, speed_px_s))
    assert seen[5] == seen[7] == pytest.approx(wanted_s, rel=0.2)


def test_stars_found_beside_the_camera_are_tracked_and_so_are_binned_windows(tmp_path):
    simulation = Simulation(scenario(duration_s=1.0))
    frames = [(k, 0.1 * k + 0.015) for k in range(3)]
    for keys, order in (
        ({"find_stars": True}, {"gain": 1.0}),
        ({}, {"binning": 2, "window_px": (101, 50, 800, 700)}),
    ):
        with Running(
            "cameras", {"driver": "folder", "path": tmp_path, "exposure_s": 0.03, **keys}, **CAMERA
        ) as running:
            running.worker.feed.obey(SetCamera(**order))
            time.sleep(0.1)
            for seq, t_s in frames:
                t_ns = simulation.scenario.start_ns + round(t_s * 1e9)
                tifffile.imwrite(
                    tmp_path / f"sky {t_ns}.tif", simulation.cameras["main"].image(seq, t_s)
                )
            wait_for(lambda: len(running.packets) == 3, "the frames", 120)
        (topic,) = running.topics
        assert topic == ("stars/it" if keys else "frame/it")
        packets = [message(topic.replace("it", "main"), **each) for each in running.packets]
        flown = feed(config(gyros=None), packets, simulation)
        assert len(flown.attitudes) == 3 and abs(flown.errors_rad[:, 1:]).max() < 8 * ARCSEC


def test_a_command_that_cannot_be_met_is_refused(tmp_path):
    camera = Running(
        "cameras", {"driver": "folder", "path": tmp_path, "binning": 2}, **CAMERA
    ).worker.feed
    for order, cause in (
        ({"binning": 3}, "multiple"),
        ({"window_px": (1000, 0, 50, 50)}, "within"),
        ({}, "give"),
    ):
        with pytest.raises(InputError, match=cause):
            camera.obey(SetCamera(**order))


def test_a_video_file_comes_through_bit_for_bit_at_its_own_rate(tmp_path):
    frames = [(np.roll(PIXELS, k) >> 8).astype(np.uint8) for k in range(6)]
    writer = cv2.VideoWriter(
        str(tmp_path / "a.mkv"), cv2.VideoWriter_fourcc(*"FFV1"), 20, (64, 48), False
    )
    for frame in frames:
        writer.write(frame)
    writer.release()
    with Running(
        "cameras", {"driver": "opencv", "source": str(tmp_path / "a.mkv")}, **SMALL
    ) as running:
        wait_for(lambda: "the video has ended" in running.faults, "the end")
    assert all(
        (pixels_of(packet) == frame).all()
        for packet, frame in zip(running.packets[:6], frames, strict=True)
    )
    assert np.diff([each["t_ns"] for each in running.packets[:6]]) == pytest.approx(
        [5e7] * 5, abs=10
    )


def test_genicam_with_the_standards_own_test_producer():
    keys = {
        "driver": "genicam",
        "producer": str(files("genicam") / "viky.cti"),
        "features": {"Width": 320, "Height": 240},
    }
    with Running("cameras", keys, width_px=320, height_px=240, fov_deg=10.0) as running:
        whole = running.packet_when(lambda packet: packet["seq"] == 3)
        assert whole["dtype"] == "u8" and np.ptp(pixels_of(whole)) > 0
        running.worker.feed.obey(SetCamera(window_px=(10, 20, 100, 50)))
        assert pixels_of(running.packet_when(lambda packet: packet.get("y0_px") == 20)).shape == (
            50,
            100,
        )
        running.worker.feed.obey(SetCamera(gain=3.0))
        wait_for(
            lambda: "it has no gain to set" in running.faults and running.faults[-1] is None,
            "its return",
        )
    with Running("cameras", keys | {"serial": "nine"}, **SMALL) as running:
        running.wait_for_fault("no such camera")


@pytest.mark.monte_carlo
def test_frames_from_the_alpaca_simulator_are_solved_to_its_pointing(tmp_path):
    ra_deg, dec_deg, port, stars = 92.2, 24.3, free_port(), read_catalogue()
    rows = np.column_stack(
        [np.degrees(stars.ra_rad) % 360, np.degrees(stars.dec_rad), stars.magnitude]
    )
    with contextlib.closing(sqlite3.connect(tmp_path / "gaia.db")) as base, base:
        base.execute("CREATE TABLE gaia_sources (ra REAL, dec REAL, phot_g_mean_mag REAL)")
        near = (abs(rows[:, :2] - (ra_deg, dec_deg)) < 2).all(axis=1)
        base.executemany("INSERT INTO gaia_sources VALUES (?, ?, ?)", rows[near].tolist())
    world = yaml.safe_load((files("alpaca_simulators") / "config/template.yaml").read_text())
    world["tap_source"] = str(tmp_path / "gaia.db")
    # Its stars are at most 5″ wide, far out of focus, so the pixels must be about as fine.
    sensor = {"width_px": 1800, "height_px": 1400, "fov_deg": 2.0}
    world["devices"]["focuser"][0]["position"] = 9_000
    world["devices"]["camera"][0] |= {"cameraxsize": 1800, "cameraysize": 1400}
    focal_m = 900 * 10e-6 / np.tan(np.radians(1.0))
    aim = {"rightascension": ra_deg / 15, "declination": dec_deg, "tracking": True, "atpark": False}
    world["devices"]["telescope"][0] |= aim | {
        "focallength": float(focal_m),
        "aperturediameter": 0.1,
    }
    world["devices"]["camera"][0]["exposuremin"] = 0.001
    (tmp_path / "world.yaml").write_text(yaml.safe_dump(world))
    server = [
        sys.executable,
        "-m",
        "alpaca_simulators.run_simulator",
        "--host",
        "127.0.0.1",
        "--port",
        port,
    ]
    keys = {"driver": "alpaca", "url": f"http://127.0.0.1:{port}", "exposure_s": 0.2, "gain": 1}

    @contextlib.contextmanager
    def simulator():
        quiet = dict.fromkeys(("stdout", "stderr"), subprocess.DEVNULL)
        with process(*server, "--config", tmp_path / "world.yaml", **quiet):
            wait_for(lambda: is_listening(port), "the simulator", 90)
            yield

    with Running("cameras", keys, **sensor) as running:
        running.wait_for_fault("no Alpaca server")
        with simulator():
            started_ns, packet = time.time_ns(), running.packet_when(bool)
            running.worker.feed.obey(SetCamera(exposure_s=0.05, binning=2))
            binned = pixels_of(running.packet_when(lambda each: each["exposure_s"] == 0.05))
            assert "nearest" in running.worker.feed.obey(SetCamera(exposure_s=1e-6, binning=16))
            assert running.packet_when(lambda each: each["exposure_s"] < 0.05)["exposure_s"] > 1e-6
            through_glare_and_dark(running, 0.001, 0.05)
        wait_for(lambda: running.worker.fault, "the loss")
        running.packets.clear()
        with simulator():
            running.packet_when(bool)
    solution = Solver(**sensor).solve(pixels_of(packet), thorough=True)
    assert (solution.ra_deg, solution.dec_deg) == pytest.approx((ra_deg, dec_deg), abs=0.0015)
    assert started_ns < packet["t_ns"] < time.time_ns() and packet["temperature_c"] == -20
    assert binned.shape == (1400, 1800) and (binned[::2] == binned[1::2]).all()


def test_frames_from_indis_ccd_simulator(tmp_path):
    """Its server listens on every interface, so it gets a network with only loopback."""
    alone = ["unshare", "--net", *["--map-root-user"] * (os.geteuid() != 0)]
    if (
        not (shutil.which("indiserver") and shutil.which("ip"))
        or subprocess.run([*alone, "true"]).returncode
    ):
        lacking("INDI is not installed, or can't be given a network of its own")
    inside = [
        "sh",
        "-c",
        'ip link set lo up && exec "$0" -m tests.support.indi "$1"',
        sys.executable,
        tmp_path,
    ]
    done = subprocess.run([*alone, *inside], cwd=ROOT, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    whole, window, fault = found["whole"], found["window"], found["other"]
    assert found["short"]["exposure_s"] == 0.01 and "nearest exposure" in found["short"]["said"]
    assert not found["faults"] and found["replugged"]
    assert (whole["width_px"], whole["height_px"], whole["exposure_s"]) == (1280, 1024, 0.1)
    assert [window[key] for key in ("x0_px", "y0_px", "width_px", "height_px")] == [
        100,
        60,
        400,
        200,
    ]
    assert (
        whole["t_ns"] == pytest.approx(time.time_ns(), abs=12e10)
        and "It has CCD Simulator" in fault
    )
