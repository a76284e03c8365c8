"""Dirfiles, against Debian's own build of GetData."""

import gzip
import shutil
import subprocess

import numpy as np
import pygetdata
import pytest

from rtattitude import read_log
from tests.conftest import lacking
from tests.support.bridges import T_NS, run
from tests.support.flights import STAR_LISTS, scenario
from tests.support.hindsight import logged, rebuild
from tests.support.live import refusal


def printed(path, *fields):
    if not shutil.which("dirfile2ascii"):
        lacking("GetData's tools are not installed")
    text = subprocess.check_output(["dirfile2ascii", "-p", ".17", path, *fields], text=True)
    return np.array([line.split() for line in text.splitlines()], float).reshape(-1, len(fields))


def test_a_reconstruction_has_the_columns_of_any_other(tmp_path):
    log, _ = logged(tmp_path, scenario("float", STAR_LISTS, duration_s=2.0))
    for _ in range(2):
        columns = rebuild(log, also=[path := tmp_path / "a.dirfile"]).columns
    np.testing.assert_allclose(printed(path, *columns).T, [*columns.values()], 1e-15, 1e-15)
    assert printed(path, "time")[:, 0] == pytest.approx(columns["t_ns"] / 1e9, abs=1e-6)
    run("compare", path, tmp_path / "history.parquet")
    (tmp_path / "b.dirfile").mkdir()
    assert "did not write it" in refusal("reconstruct", log, "-o", tmp_path / "b.dirfile")


def test_mixed_rates_derived_fields_and_compression_are_imported(tmp_path, caplog):
    flags = pygetdata.CREAT | pygetdata.RDWR | pygetdata.GZIP_ENCODED
    file = pygetdata.dirfile(str(path := tmp_path / "flight"), flags)
    for line in (
        "time RAW FLOAT64 1",
        "raw RAW INT16 4",
        "lat RAW FLOAT64 1",
        "lon LINCOM lat 2 0",
    ):
        file.add_spec(line)
    file.add_spec("alt LINCOM lat 100 0")
    for k, axis in enumerate("xyz", 1):
        file.add_spec(f"g{axis} LINCOM raw {k} 0")
        file.madd_spec("units STRING deg/s", f"g{axis}")
    file.putdata("time", T_NS / 1e9 + np.arange(3.0))
    file.putdata("raw", np.arange(12, dtype=np.int16))
    file.putdata("lat", np.array([10.0, 11.0, 12.0]))
    file.close()
    run("import", "--gyro", path, "--gps", path, "--config", "float", "-o", tmp_path / "a.mcap")
    gyro, gps = map(read_log(tmp_path / "a.mcap").get, ("gyro/imu", "gps/nav"))
    assert gyro["t_ns"].tolist() == [T_NS + k * 250_000_000 for k in range(12)]
    np.testing.assert_allclose(np.degrees(gyro["rate_rad_s"]), np.outer(range(12), [1, 2, 3]))
    assert gps["lon_deg"].tolist() == [20, 22, 24]
    (path / "time.gz").write_bytes(gzip.compress((T_NS / 1e9 + np.arange(2)).tobytes()))
    (path / "raw.gz").write_bytes(gzip.compress(bytes(2 * 16)))
    run("import", "--gyro", path, "--config", "float", "-o", tmp_path / "a.mcap")
    assert "'time' ends early, so 8 samples are left out" in caplog.text
    (path / "format").write_text("")
    assert "no fields" in refusal(
        "import", "--gyro", path, "--config", "float", "-o", tmp_path / "b"
    )
    (path / "format").write_text("nonsense here")
    assert "flight: " in refusal(
        "import", "--gyro", path, "--config", "float", "-o", tmp_path / "b.mcap"
    )
