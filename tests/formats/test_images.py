import struct
import zlib
from datetime import UTC, datetime

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image

from rtattitude import InputError, read_image

WORDS = np.random.default_rng(7).integers(0, 65536, (30, 40), dtype=np.uint16)
BYTES = (WORDS >> 8).astype(np.uint8)


@pytest.mark.parametrize(
    ("name", "pixels", "options"),
    [
        ("a.png", WORDS, {}),
        ("a.png", np.dstack([BYTES] * 3), {}),
        ("a.bmp", BYTES, {}),
        ("a.tif", WORDS, {}),
        ("a.tif", WORDS, {"compression": "tiff_lzw"}),
        ("a.tif", WORDS.astype(np.float32), {}),
    ],
)
def test_lossless_files_come_back_exactly_whatever_their_name(name, pixels, options, tmp_path):
    Image.fromarray(pixels).save(tmp_path / name, **options)
    image = read_image((tmp_path / name).rename(tmp_path / "frame.jpg"))
    assert np.array_equal(image.pixels, pixels) and image.time is None


def test_colour_tiff_keeps_its_16_bits(tmp_path):
    planes = np.array([WORDS, WORDS // 2, WORDS // 3])
    tifffile.imwrite(tmp_path / "a.tif", planes, photometric="rgb", planarconfig="separate")
    assert np.array_equal(read_image(tmp_path / "a.tif").pixels, np.moveaxis(planes, 0, -1))


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz"])
def test_fits_rows_stay_in_stored_order_and_its_time_is_mid_exposure(name, tmp_path):
    header = fits.Header({"DATE-OBS": "2024-05-06T07:08:09", "EXPTIME": 2.0})
    fits.HDUList([fits.PrimaryHDU(header=header), fits.CompImageHDU(WORDS)]).writeto(
        tmp_path / name
    )
    image = read_image(tmp_path / name)
    assert np.array_equal(image.pixels, WORDS)
    assert image.time == datetime(2024, 5, 6, 7, 8, 10, tzinfo=UTC)


@pytest.mark.parametrize(
    ("taken", "wanted"),
    [
        ("2024:05:06 09:08:09", datetime(2024, 5, 6, 7, 8, 9, tzinfo=UTC)),
        ("0000:00:00 00:00:00", None),
    ],
)
def test_jpeg_time_comes_from_exif_and_its_rotation_is_not_applied(taken, wanted, tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6
    exif[0x8769] = {0x9003: taken, 0x9011: "+02:00"}
    Image.fromarray(BYTES).save(tmp_path / "a.jpg", exif=exif)
    image = read_image(tmp_path / "a.jpg")
    assert image.pixels.shape == BYTES.shape and image.time == wanted


@pytest.mark.parametrize("suffix", ["png", "jpg", "bmp", "tif", "fits"])
def test_a_file_cut_short_is_an_error_that_names_it(suffix, tmp_path):
    path, pixels = tmp_path / f"cut.{suffix}", np.tile(BYTES, (8, 8))
    fits.writeto(path, pixels) if suffix == "fits" else Image.fromarray(pixels).save(path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match=rf"cut\.{suffix} is "):
        read_image(path)


def vast_png():
    def chunk(body):
        return struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))

    header = chunk(b"IHDR" + struct.pack(">IIBBBBB", 90_000, 90_000, 8, 0, 0, 0, 0))
    return b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT")


@pytest.mark.parametrize(
    ("content", "cause"),
    [(b"", "is empty"), (b"x,y\n1,2\n", "not a readable"), (vast_png(), "million pixels")],
)
def test_what_is_not_an_image_says_why(content, cause, tmp_path):
    (tmp_path / "a.png").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_image(tmp_path / "a.png")


@pytest.mark.parametrize(
    "cards",
    [
        {"FOCALLEN": 35.0, "XPIXSZ": 6.9},
        {"CTYPE1": "RA---TAN", "CD1_1": -0.006777, "CD2_1": 0.009036},
        {"CTYPE1": "RA---TAN", "CDELT1": -0.011295},
        {"PIXSCALE": 40.66, "FOCALLEN": "unknown", "CDELT1": 1.0},
    ],
)
def test_the_field_comes_from_a_fits_header(cards, tmp_path):
    fits.writeto(tmp_path / "a.fits", np.zeros((20, 1024), np.uint8), fits.Header(cards))
    assert read_image(tmp_path / "a.fits").fov_deg == pytest.approx(11.527, abs=0.002)


@pytest.mark.parametrize("suffix", ["jpg", "png", "tif"])
@pytest.mark.parametrize(
    ("tags", "fov_deg"),
    [
        ({0xA405: 50}, 39.6),
        ({0x920A: 50.0, 0xA20E: 6000 / 3.6, 0xA210: 3, 0xA002: 6000}, 39.6),  # since resized
        ({0x920A: 50.0}, None),
    ],
)
def test_the_field_comes_from_exif(tags, fov_deg, suffix, tmp_path):
    exif = Image.Exif()
    exif[0x8769] = tags
    Image.new("L", (300, 200)).save(tmp_path / f"a.{suffix}", exif=exif.tobytes())
    assert read_image(tmp_path / f"a.{suffix}").fov_deg == pytest.approx(fov_deg, abs=0.01)
