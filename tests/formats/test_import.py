"""Tables and images as people have them."""

import msgpack
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from rtattitude.sim.simulation import Simulation

from rtattitude import InputError
from rtattitude.config.toml_file import as_model
from rtattitude.formats.histories.text_rows import as_lines
from rtattitude.formats.importing.importer import write_log
from rtattitude.formats.importing.mapping import Mapping
from rtattitude.formats.logs.reader import FlightLog
from rtattitude.formats.tables.times import iso_ns
from tests.support.flights import STAR_LISTS, config, scenario
from tests.support.hindsight import hindsight, messages_in, rebuild
from tests.support.live import in_process, refusal

START_NS = 1_789_189_200 * 10**9  # 2026-09-12T05:00:00
CLEAN = "time,x_deg_s,y_deg_s,z_deg_s\n1789189200.005,1.5,-0.25,0\n1789189200.010,1234.5,0.125,3\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
CONFIG = config(trackers={"st": {}}, gyros={"imu": {"rad_per_count": 1e-6}})


def imported(folder, content, sensor="gyros.imu", **keys):
    """The packets that a table becomes."""
    (folder / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    table, name = sensor.split(".")
    mapping = as_model({table: {name: {"file": "t.csv", **keys}}}, Mapping, folder / "m.toml")
    write_log(mapping, CONFIG, folder / "a.mcap")
    return [msgpack.unpackb(each.payload) for each in messages_in(folder / "a.mcap")]


def timed(first, second):
    return CLEAN.replace("1789189200.005", first).replace("1789189200.010", second)


SAME = {
    "clean": CLEAN,
    "a byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "a code page": CLEAN.replace("_deg_s", " (°/s)").encode("cp1252"),
    "semicolons": SEMICOLONS,
    "thousands": SEMICOLONS.replace("1234", "1.234"),
    "quoted commas": '"' + SEMICOLONS.replace(";", '","').replace("\n", '"\n"')[:-1],
    "a title": "Flight 712, gyro data,,\nExported 2026-09-13,,,\n,,,\n" + CLEAN,
    "a hint for Excel": "sep=;\n" + SEMICOLONS,
    "blank rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "a row of units": CLEAN.replace("_deg_s", "").replace("z\n", "z\ns,deg/s,deg/s,deg/s\n"),
    "numpy's": "# " + CLEAN.replace(",", "   "),
    "old Mac lines": CLEAN.replace("\n", "\r"),
    "a column of notes": CLEAN.replace("\n", ",a note\n"),
    "joined files": CLEAN.replace("0\n1789", "0\n" + CLEAN.split()[0] + "\n1789"),
    "joined with their titles": ("Run 1\n" + CLEAN).replace(
        "0\n1789", "0\nRun 1\n" + CLEAN.split()[0] + "\n1789"
    ),
    "units that are not all known": CLEAN.replace("_deg_s", "").replace(
        "z\n", "z,T\ns,dps,dps,deg/sec,K\n"
    ),
    "a remark": CLEAN.replace(",3\n", ",3 # bumped\n"),
    "a last line cut short": CLEAN + "1789189200.015,1",
    "a column for the day": timed("2026-09-12,05:00:00.005", "2026-09-12,05:00:00.01").replace(
        "time", "Date,Time"
    ),
    "ISO dates": timed("2026-09-12T05:00:00.005Z", "2026-09-11 23:00:00.01-06:00"),
    "the day first": timed("12.09.2026 05:00:00.005", "12 Sep 2026 05:00:00.01"),
    "a total": CLEAN + "Total,1236,-0.125,3\n",
    "a note of two lines": CLEAN.replace("\n", ',"a note\nof two lines"\n'),
    "milliseconds": timed("1789189200005", "1789189200010"),
    "nanoseconds": timed("1789189200005000000", "1789189200010000000").replace("time", "t_ns"),
}


@pytest.mark.parametrize("name", SAME)
def test_a_table_reads_the_same_however_it_was_saved(name, tmp_path):
    (packet,) = imported(tmp_path, SAME[name])
    assert packet["t_ns"] == [START_NS + 5 * 10**6, START_NS + 10**7]
    assert np.degrees(packet["rate_rad_s"]) == pytest.approx(
        np.array([[1.5, -0.25, 0], [1234.5, 0.125, 3]])
    )


@pytest.mark.parametrize(
    ("times", "keys"),
    [
        (("0.005", "0.010"), {"epoch": "2026-09-12T05:00:00Z"}),
        (("5000", "10000"), {"epoch": "2026-09-12T05:00:00Z", "time_format": "us"}),
        (("1473224418.005", "1473224418.010"), {"time_format": "gps_s"}),
        (("61295.208333391204", "61295.208333449074"), {"time_format": "mjd"}),
        (("2461295.708333391204", "2461295.708333449074"), {"time_format": "jd"}),
        (
            ("12/09/2026 05:00:00.005", "12/09/2026 05:00:00.01"),
            {"time_format": "%d/%m/%Y %H:%M:%S.%f"},
        ),
        (
            ("05:00:00.005", "05:00:00.010"),
            {"epoch": "2026-09-12T00:00:00Z", "time_format": "%H:%M:%S.%f"},
        ),
        (("1789189199.005", "1789189199.010"), {"time_offset_s": 1.0}),
    ],
)
def test_time_formats(times, keys, tmp_path):
    (packet,) = imported(tmp_path, timed(*times), **keys)
    assert np.array(packet["t_ns"]) - START_NS == pytest.approx([5e6, 1e7], abs=100)


@given(st.integers(0, 4 * 10**18))
def test_iso_times_keep_every_nanosecond(t_ns):
    assert iso_ns(str(np.datetime64(t_ns, "ns"))) == t_ns


@given(
    st.integers(-(2**63) + 1, 2**63 - 1), st.floats(-1e5, 1e5) | st.just(np.nan), st.integers(0, 9)
)
def test_numbers_are_written_as_python_would(whole, value, decimals):
    first, second = bytes(as_lines(None, [[whole]], [[value]], [decimals], ",")).decode().split(",")
    assert first == str(whole)
    assert (
        second == "\n" if np.isnan(value) else abs(float(second) - value) < 0.51 * 10.0**-decimals
    )


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (
            timed("01/02/2026 05:00:00", "01/02/2026 05:00:01"),
            "line 2: 'time' is '01/02/2026 05:00:00', whose form",
        ),
        (timed("0.005", "0.010"), "line 2: 'time' is '0.005', which is not a date"),
        (timed("1.78919E+09", "1.78919E+09"), "line 3: the time is that of the row before"),
        (timed("1789189201", "1789189200"), "line 3: the time goes back by 1 s"),
        (CLEAN.replace("time", "gps_time"), "may be GPS or Unix time"),
        (CLEAN.replace("_deg_s", ""), "what unit"),
        (CLEAN.replace("y_deg_s", "pitch"), "Its columns are 'time', 'x_deg_s', 'pitch'"),
        (CLEAN.replace("0.125", "0.12S"), "line 3: 'y_deg_s' is '0.12S', which is not a number"),
        (timed("", ""), "every row lacks a value. The first is line 2, which has no 'time'"),
        (CLEAN.replace("0.125", "0,125"), "line 3: it has 5 values under 4 names"),
        (CLEAN.replace(",-0.25,0", ""), "line 2: it has 2 of 4 values"),
        (CLEAN + "time,x_deg_s,z_deg_s,y_deg_s\n", "line 4: 'x_deg_s' is 'x_deg_s'"),
        (CLEAN.replace("1234.5", "1e9"), "line 2: this line or one soon after: rate_rad_s"),
        (
            "t;x_dps;y_dps;z_dps\n1789189200;1,234;0;0\n",
            "line 2: 'x_dps' is '1,234', in which the comma",
        ),
        (SEMICOLONS.replace("0,125", "0.125"), "line 3: 'y_deg_s' is '0.125', but the rest"),
        (CLEAN.split("\n", 1)[1], "It has no header"),
        (CLEAN.split("\n")[0], "no rows of numbers"),
        (b"PK\3\4", "workbook"),
        ("", "is empty"),
    ],
)
def test_what_is_unclear_is_refused_by_line_and_cause(content, cause, tmp_path):
    with pytest.raises(InputError) as error:
        imported(tmp_path, content)
    assert cause in str(error.value) and not (tmp_path / "a.mcap").exists()


def test_columns_and_units_are_mapped(tmp_path):
    text = "1,2,3,1789189200.01\n1,2,3,1789189200.02\n"
    (packet,) = imported(tmp_path, text, time=4, columns=[3, 1, 2], unit="deg")
    assert np.degrees(packet["rate_rad_s"]) == pytest.approx(np.array([[300, 100, 200]] * 2))
    assert imported(tmp_path, text, time=4, columns=[3, 1, 2], unit="counts")[0]["counts"] == [
        [3, 1, 2],
        [3, 1, 2],
    ]

    (fix,) = imported(
        tmp_path, "UTC,Latitude,Longitude,Alt (ft)\n2026-09-12 05:00,34.5,-104,120000\n", "gps.nav"
    )
    assert (fix["t_ns"], fix["lon_deg"], fix["height_m"]) == (START_NS, -104, pytest.approx(36_576))

    text = "t,q0,q1,q2,q3\n1789189200,0.8,0.6,0,0\n"
    with pytest.raises(InputError, match="which columns are x, y, z and the scalar w"):
        imported(tmp_path, text, "trackers.st")
    keys = {"q": ["q1", "q2", "q3", "q0"], "inverse": True, "sigma_arcsec": [30, 3, 3]}
    assert imported(tmp_path, text, "trackers.st", **keys)[0]["q"] == [-0.6, 0, 0, 0.8]

    text = "t,X_IMAGE,Y_IMAGE,mag\n1789189200,11,21,5\n1789189200,31,41,7.5\n1789189201,1,1,5\n"
    first, second = imported(tmp_path, text, "cameras.main")
    assert first["x_px"] == [10, 30] and first["flux"][0] / first["flux"][1] == pytest.approx(10)
    assert second["y_px"] == [0]


def test_what_a_heading_says_is_never_passed_over(tmp_path):
    text, keys = (
        "Elapsed (min),x_dps,y_dps,z_dps\n5,0,0,0\n",
        {"time": 1, "epoch": "2026-09-12T05:00:00Z"},
    )
    with pytest.raises(InputError, match="unit is not clear"):
        imported(tmp_path, text, **keys)
    assert imported(tmp_path, text.replace("min", "msec"), **keys)[0]["t_ns"] == [
        START_NS + 5 * 10**6
    ]
    text = "Time (MDT),lat,lon,Alt (ft MSL)\n2026-09-11 23:00:00,34,-104,1000\n"
    with pytest.raises(InputError, match="local time"):
        imported(tmp_path, text, "gps.nav", time=1, height=4)
    (fix,) = imported(tmp_path, text, "gps.nav", time=1, height=4, time_offset_s=21_600)
    assert (fix["t_ns"], fix["height_m"]) == (START_NS, pytest.approx(304.8))


def test_increments_at_a_changing_rate_with_no_header_and_a_column_that_starts_late(tmp_path):
    t_s = np.r_[1:21, 25:121:5] / 100
    rows = [
        f"{t},{step},0,0,{'' if t < 0.03 else 21.5}\n"
        for t, step in zip(t_s, np.diff(t_s, prepend=0), strict=True)
    ]
    del rows[10]
    keys = {"time": 1, "columns": [2, 3, 4], "unit": "deg", "epoch": "2026-09-12T05:00:00Z"}
    rates = np.vstack([each["rate_rad_s"] for each in imported(tmp_path, "".join(rows), **keys)])
    assert np.degrees(rates[:, 0]) == pytest.approx([1.0] * 39)


def write_tables(folder, simulation):
    lines = {
        "gyro": ["t_ns,x_rad_s,y_rad_s,z_rad_s"],
        "stars": ["t_ns,x_px,y_px,flux,sigma_px"],
        "gps": ["t_ns,lat_deg,lon_deg,height_m"],
    }
    frames = []
    for _, (topic, payload) in simulation.messages():
        kind, packet = topic.partition("/")[0], msgpack.unpackb(payload)
        if kind == "gyro":
            rows = [
                (t_ns, *rate)
                for t_ns, rate in zip(packet["t_ns"], packet["rate_rad_s"], strict=True)
            ]
        elif kind in lines:
            columns = (np.atleast_1d(packet[key]).tolist() for key in lines[kind][0].split(",")[1:])
            rows = [(packet["t_ns"], *row) for row in zip(*columns, strict=True)]
        else:
            frames += [packet] * (kind == "frame")
            continue
        lines[kind] += [",".join(map(repr, row)) for row in rows]
    for kind, each in lines.items():
        (folder / f"{kind}.csv").write_text("\n".join(each))
    return frames


def test_tables_give_the_history_that_the_log_gives(tmp_path, capsys):
    flight = scenario("float", STAR_LISTS, duration_s=4.0)
    write_tables(tmp_path, Simulation(flight))
    tables = [
        part
        for kind in ("gyro", "stars", "gps")
        for part in (f"--{kind}", tmp_path / f"{kind}.csv")
    ]
    _, out = in_process(capsys, "import", *tables, "--config", "float", "-o", tmp_path / "t.mcap")
    assert "stars/main: 40 packets" in out
    ours, theirs = rebuild(tmp_path / "t.mcap"), hindsight(tmp_path, flight)
    assert (ours["t_ns"] == theirs["t_ns"]).all()
    # Only the exposure's length, and the wind's 0.01″ of aberration, are not in the tables.
    assert np.degrees((ours.attitude.inv() * theirs.attitude).magnitude()).max() * 3600 < 0.08
    assert "did not write it" in refusal(
        "import", *tables, "--config", "float", "-o", tmp_path / "gps.csv"
    )


@pytest.mark.parametrize("times", ["headers", "names", "table"])
def test_a_folder_of_images_in_one_command(times, tmp_path):
    flight, folder = (
        scenario("float", duration_s=2.0, cameras={"main": {"rate_hz": 2.0}}),
        tmp_path / "frames",
    )
    folder.mkdir()
    listed = ["file;time"]
    for number, frame in enumerate(write_tables(tmp_path, Simulation(flight))):
        pixels, time = (
            np.frombuffer(frame["pixels"], "<u2").reshape(768, 1024),
            str(np.datetime64(frame["t_ns"], "ns"))[:23],
        )
        if times == "headers":
            fits.writeto(folder / f"{9 - number}.fits", pixels, fits.Header({"DATE-AVG": time}))
        else:
            name = time.replace(":", "") if times == "names" else number
            Image.fromarray(pixels).save(folder / f"{name}.tif")
            listed.append(f"C:\\flight\\{name}.tif;{time}")
    (tmp_path / "times.csv").write_text("\n".join(listed))
    text = '[gyros.imu]\nfile = "gyro.csv"\n[gps.nav]\nfile = "gps.csv"\n'
    text += '[cameras.main]\nimages = "frames"\n'
    (tmp_path / "m.toml").write_text(text)
    if times != "headers":
        assert "when it was taken" in refusal(
            "reconstruct", tmp_path / "m.toml", "--config", "float", "-o", tmp_path / "a.csv"
        )
        key = 'name_format = "%Y-%m-%dT%H%M%S.%f"' if times == "names" else 'file = "times.csv"'
        (tmp_path / "m.toml").write_text(text + key)
    run = rebuild(tmp_path / "m.toml", simulation=Simulation(flight), config="float")
    assert run.summary["stars/main"].startswith("4 of 4") and run.sigmas_off.max() < 5


def test_an_empty_cell_is_a_gap_that_is_counted(tmp_path, caplog):
    rows = [f"{1789189200 + k / 200:.3f},1,2,3" for k in range(1, 11)]
    rows[2], rows[5], rows[7] = rows[2].replace(",2,", ",,"), rows[5][:-1] + "NaN", ",1,2,3"
    (packet,) = imported(tmp_path, "\n".join([CLEAN.split()[0], *rows]))
    assert (np.array(packet["t_ns"]) - START_NS).tolist() == [
        k * 5 * 10**6 for k in (1, 2, 4, 5, 7, 9, 10)
    ]
    assert "3 rows lack a value" in caplog.text and "line 4, which has no 'y_deg_s'" in caplog.text


@pytest.mark.parametrize(
    ("first", "second", "wanted"),
    [
        ("15/09/2026 05:00:00", "15/09/2026 05:00:01", "2026-09-15T05:00"),
        ("9/15/2026 5:00:00 PM", "9/15/2026 5:00:01 PM", "2026-09-15T17:00"),
        ("12/09/2026 23:59:00", "13/09/2026 00:00:00", "2026-09-12T23:59"),
        ("09/03/2026 23:59:00", "09/04/2026 00:00:00", "2026-09-03T23:59"),
    ],
)
def test_a_files_own_dates_settle_their_order(first, second, wanted, tmp_path):
    assert imported(tmp_path, timed(first, second))[0]["t_ns"][0] == iso_ns(wanted)


def test_one_run_names_all_that_is_missing(tmp_path):
    (tmp_path / "g.csv").write_text("t,x,y,z\n0.005,1,2,3\n")
    (tmp_path / "q.csv").write_text("t,q0,q1,q2,q3\n0.005,1,0,0,0\n")
    tables = "--gyro", tmp_path / "g.csv", "--tracker", tmp_path / "q.csv"
    said = refusal("import", *tables, "--config", "tracker", "-o", tmp_path / "a.mcap")
    assert all(f"Set {key} under" in said for key in ("unit", "q", "sigma_arcsec"))
    assert said.count("give that as epoch") == 2


def test_a_log_has_no_absolute_path_and_still_finds_its_files(tmp_path):
    (tmp_path / "t.csv").write_text(CLEAN)
    device = {"driver": "folder", "path": str(tmp_path / "frames")}
    settings = config(
        cameras={"main": {"pixels": {"flat": tmp_path / "maps/flat.fits"}, "device": device}},
        record={"path": tmp_path / "a.mcap"},
    )
    write_log(Mapping(gyros={"imu": {"file": tmp_path / "t.csv"}}), settings, tmp_path / "a.mcap")
    log = FlightLog([tmp_path / "a.mcap"])
    assert tmp_path.name not in log.files[0].label.config
    assert log.config().cameras["main"].pixels.flat == tmp_path / "maps/flat.fits"
