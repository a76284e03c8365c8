"""`reconstruct` and `compare` as a user meets them. Each file is read by someone else's reader."""

import csv
import json
import signal
import subprocess

import ccsds_ndm
import duckdb
import fitsio
import numpy as np
import pytest
from astropy.time import Time
from scipy.spatial.transform import Rotation, Slerp

from rtattitude.config.export import as_toml
from rtattitude.formats.histories.formats import read_history
from rtattitude.formats.logs.reader import FlightLog
from rtattitude.ground.reconstruct.records import Flag
from rtattitude.ground.reconstruct.request import Events, Method
from tests.support.browser import browser_page
from tests.support.data import ROOT
from tests.support.flights import ARCSEC, STAR_LISTS, config, edited, feed, message, scenario
from tests.support.hindsight import hindsight, logged, messages_in, rebuild, write_log
from tests.support.live import COMMAND, in_process, process, refusal, rtattitude, wait_for

FLIGHT = scenario("float", STAR_LISTS, duration_s=8.0)
MOUNT = Rotation.from_euler("ZY", [12.0, -3.0], degrees=True)
CONFIG = config(instruments={"ccd": {"mount": MOUNT.as_quat().tolist()}})
FORMATS = ("csv", "parquet", "fits", "aem")


@pytest.fixture(scope="module")
def flown(tmp_path_factory):
    folder = tmp_path_factory.mktemp("flown")
    log, simulation = logged(folder, FLIGHT, CONFIG)
    also = [folder / f"a.{name}" for name in FORMATS]
    return folder, log, rebuild(log, simulation=simulation, also=also)


def test_the_contracts_command_gives_a_row_for_each_gyro_sample(flown, tmp_path):
    _, log, ours = flown
    done = rtattitude("reconstruct", log, "--config", "float", "-o", tmp_path / "out.csv")
    assert done.returncode == 0 and "80 of 80 used" in done.stdout and "Smoothing" in done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["out.csv"]
    rows = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    assert [int(row["t_ns"]) - FLIGHT.start_ns for row in rows] == list(
        range(5 * 10**6, 8 * 10**9 + 1, 5 * 10**6)
    )
    assert [float(row["qw"]) for row in rows] == pytest.approx(ours["qw"], abs=1e-11)


def test_its_angles_and_rates_are_those_that_the_service_publishes(flown):
    _, log, ours = flown
    live = feed(CONFIG, messages_in(log))
    del live.attitudes[:10]  # from before the first GPS fix
    rows = np.searchsorted(ours["t_ns"], live.column("t_ns"))
    for name, arcsec in (("ra", 2), ("dec", 1), ("roll", 4), ("az", 2), ("el", 1)):
        assert (
            np.median(abs(ours[f"{name}_deg"][rows] - live.column(f"{name}_deg"))) * 3600 < arcsec
        )
    assert ours.stack("rate_{}_deg_s")[rows] == pytest.approx(
        np.degrees(live.column("rate_rad_s")), abs=0.02
    )


def test_csv_and_parquet_as_duckdb_reads_them(flown):
    folder, _, ours = flown
    exact, text = (
        duckdb.sql(f"from '{folder}/a.{name}'").fetchnumpy() for name in ("parquet", "csv")
    )
    assert set(exact) == set(text) == set(ours.columns) and (text["t_ns"] == ours["t_ns"]).all()
    for name, column in ours.columns.items():
        assert (exact[name] == column).all()
        assert text[name] == pytest.approx(column, abs=0.051 if name == "height_m" else 5.1e-5)
    documented = (ROOT / "docs/reconstruction.md").read_text()
    assert not [
        name for name in (*exact, *(f.name.lower() for f in Flag)) if f"`{name}`" not in documented
    ]


def test_fits_as_cfitsio_reads_it(flown):
    folder, _, ours = flown
    table, header = fitsio.read(folder / "a.fits", "ASPSOL", header=True)
    assert (table["q_att"] == ours.stack("q{}", "xyzw")).all() and (
        table["ra"] == ours["ra_deg"]
    ).all()
    assert table["bias_rate"] * 3600 == pytest.approx(ours.stack("bias_{}_deg_h"))
    assert not table["dy"].any() and not table["dtheta_err"].any()
    when = Time(
        header["MJDREF"], table["time"] / 86_400, format="mjd", scale=header["TIMESYS"].lower()
    )
    # By TAI, which needs no table of leap seconds to be fetched: it was 37 s ahead in 2026.
    tai_s = (when.tai.jd1 - 2_440_587.5 + when.tai.jd2) * 86_400
    assert tai_s - 37 == pytest.approx(ours["t_ns"] * 1e-9, abs=2e-6, rel=0)
    good = fitsio.read(folder / "a.fits", "GTI")
    assert (good["START"], good["STOP"]) == ([header["TSTART"]], [header["TSTOP"]])


def test_its_errors_in_ra_and_dec_are_those_of_the_covariance(tmp_path):
    tracker = {
        "st": {
            "sigma_arcsec": [3.0, 2.0, 40.0],
            "mount": Rotation.from_rotvec([0.5, 0, 0]).as_quat().tolist(),
        }
    }
    settings = config("tracker", trackers={"st": {"mount": tracker["st"]["mount"]}})
    flight = scenario("tracker", duration_s=2.0, trackers=tracker)
    run = hindsight(tmp_path, flight, settings, also=[tmp_path / "a.fits"])
    turns = np.random.default_rng(0).multivariate_normal(
        np.zeros(3), run.covariance_arcsec2[0], 20_000
    )
    x, y, z = (run.attitude[0] * Rotation.from_rotvec(turns * ARCSEC)).apply([1, 0, 0]).T
    row = fitsio.read(tmp_path / "a.fits", "ASPSOL")[0]
    spread = np.degrees(
        [np.std(np.unwrap(np.arctan2(y, x))) * np.hypot(x, y).mean(), np.std(np.arcsin(z))]
    )
    assert [row["ra_err"], row["dec_err"]] == pytest.approx(spread, rel=0.03)


def test_the_aem_as_a_ccsds_library_reads_it(flown):
    folder, _, ours = flown
    aem = ccsds_ndm.from_file(str(folder / "a.aem"))
    aem.validate()
    (segment,) = aem.segments
    about = segment.metadata
    assert (about.ref_frame_a, about.ref_frame_b, about.time_system) == ("ICRF", "SC_BODY_1", "UTC")
    states = segment.data.attitude_states
    assert [np.datetime64(each.epoch, "ns").astype(int) for each in states] == ours["t_ns"].tolist()
    assert about.stop_time == states[-1].epoch
    # The standard's matrix, which takes a vector's components in A to those in B.
    q1, q2, q3, qc = states[-1].values
    first_row = [q1**2 - q2**2 - q3**2 + qc**2, 2 * (q1 * q2 + q3 * qc), 2 * (q1 * q3 - q2 * qc)]
    assert first_row == pytest.approx(ours.attitude[-1].apply([1, 0, 0]), abs=1e-11)


@pytest.mark.parametrize("name", FORMATS[1:])
def test_compare_reads_every_format(name, flown, capsys):
    _, out = in_process(capsys, "compare", flown[0] / "a.csv", flown[0] / f"a.{name}", "--json")
    assert json.loads(out)["rows"] == 1600 and max(json.loads(out)["largest_arcsec"]) < 1e-5


@pytest.mark.parametrize("name", [*FORMATS, "dirfile"])
def test_histories_of_version_1_still_open(name):
    (rows,) = read_history(ROOT / f"tests/formats/history-1.{name}")
    assert rows["t_ns"].tolist() == [FLIGHT.start_ns + ms * 10**6 for ms in (1000, 1050, 1100)]
    assert rows["qw"][2] == pytest.approx(0.622996340385, abs=1e-12)


def test_compare_finds_a_known_turn_at_other_times(flown, tmp_path, capsys):
    t_s = np.arange(0.1012, 7.9, 0.1)
    turned = flown[2].simulation.flight.icrs_from_body(t_s) * Rotation.from_rotvec(
        [0, 30 * ARCSEC, 0]
    )
    table = np.column_stack([FLIGHT.start_ns * 1e-9 + t_s, turned.as_quat()])
    np.savetxt(tmp_path / "b.csv", table, "%.12f", ",", header="time,qx,qy,qz,qw")
    for order, sign in ((1, 1), (-1, -1)):
        files = [flown[0] / "a.fits", tmp_path / "b.csv"][::order]
        found = json.loads(
            in_process(capsys, "compare", *files, "--json", "-o", tmp_path / "d.csv")[1]
        )
        assert found["rows"] == found["interpolated"] == len(t_s)
        assert found["mean_arcsec"][1:] == pytest.approx([30 * sign, 0], abs=0.2)
    assert len((tmp_path / "d.csv").read_text().splitlines()) == len(t_s) + 1


def test_the_onboard_method_is_the_logged_attitude(flown, tmp_path, capsys):
    _, log, ours = flown
    assert (
        in_process(capsys, "reconstruct", log, "--method", "onboard", "-o", tmp_path / "o.csv")[0]
        == 1
    )
    live = feed(CONFIG, messages_in(log))
    timed = ((each["t_ns"] * 1e-9, message("attitude", **each)) for each in live.attitudes)
    run = rebuild(
        write_log(tmp_path / "live.mcap", CONFIG, timed),
        log,
        simulation=ours.simulation,
        method=Method.ONBOARD,
    )
    rows = np.searchsorted(run["t_ns"], live.column("t_ns"))
    assert (np.diff(rows) == 4).all() and run.sigmas_off.max() < 5
    assert abs((run.stack("q{}", "xyzw")[rows] * live.column("q")).sum(axis=1)) == pytest.approx(
        1, abs=1e-15
    )
    found = json.loads(
        in_process(
            capsys, "compare", tmp_path / "history.parquet", tmp_path / "live.mcap", "--json"
        )[1]
    )
    assert found["rows"] == len(rows) and max(found["largest_arcsec"]) < 1e-6


def test_it_allows_for_lost_gyro_packets_between_the_logged_attitudes(tmp_path):
    lost = {"kind": "lost", "sensor": "imu", "share": 0.7, "start_s": 2.0}
    log, simulation = logged(tmp_path, scenario("tracker", duration_s=20.0, faults=[lost]))
    live = feed(config("tracker"), messages_in(log))
    timed = ((each["t_ns"] * 1e-9, message("attitude", **each)) for each in live.attitudes)
    logs = write_log(tmp_path / "live.mcap", config("tracker"), timed), log
    assert rebuild(*logs, simulation=simulation, method=Method.ONBOARD).sigmas_off.max() < 6


def test_an_instruments_frame(flown):
    _, log, body = flown
    run = rebuild(log, frame="ccd")
    assert ((body.attitude * MOUNT).inv() * run.attitude).magnitude().max() < 1e-12
    matrix = MOUNT.as_matrix()
    assert run.covariance_arcsec2 == pytest.approx(matrix.T @ body.covariance_arcsec2 @ matrix)
    z = run.attitude.apply([1, 0, 0])[:, 2]
    assert run["dec_deg"] == pytest.approx(np.degrees(np.arcsin(z)), abs=22 / 3600)


def test_events_are_carried_by_the_gyro_in_the_order_given(tmp_path):
    """The body rings at 4 Hz, so neither the nearest row nor a line between two would do."""
    ringing = {"pendulum": [{"axis": "up", "period_s": 0.25, "amplitude_deg": 0.02}]}
    flight = scenario(
        "float",
        STAR_LISTS,
        duration_s=4.0,
        flight=ringing,
        gyros={"imu": {"rate_hz": 50.0}},
        cameras={"main": {"exposure_s": 0.003, "zero_point_e_s": 3e7}},
    )
    t_s = np.r_[np.random.default_rng(0).uniform(0.1, 3.9, 300).round(6), 2.0, 2.0, 9.0]
    (tmp_path / "events.csv").write_text("energy,TIME\n" + "".join(f"1.5,{each}\n" for each in t_s))
    log, simulation = logged(tmp_path, flight)
    rows = rebuild(log, simulation=simulation)
    run = rebuild(
        log, simulation=simulation, events=Events(tmp_path / "events.csv", epoch="2026-09-12T05:00")
    )
    assert run.t_s == pytest.approx(t_s, abs=1e-9)
    assert run.has("UNKNOWN").tolist() == [False] * 302 + [True] and np.isnan(run["ra_deg"][-1])
    run.columns = {name: column[:-1] for name, column in run.columns.items()}
    del run.t_s
    line = Slerp(rows.t_s, rows.attitude)(run.t_s).inv() * simulation.flight.icrs_from_body(run.t_s)
    assert (
        run.rms_arcsec()[1:].max() < 0.35
        and np.sqrt(np.mean(line.as_rotvec()[:, 2] ** 2)) > 0.7 * ARCSEC
    )


def test_intervals(tmp_path):
    target = {
        "kind": "track",
        "ra_deg": 330.0,
        "dec_deg": 84.0,
        "duration_s": 12.0,
        "rate_deg_s": 20.0,
    }
    legs = [target, target | {"dec_deg": 85.0, "duration_s": 600.0, "rate_deg_s": 1.0}]
    plan = {"legs": legs, "pendulum": [], "az_deg": 0.0, "el_deg": 40.0, "turnaround_s": 1.0}
    faults = [
        {"kind": "blind", "start_s": 18.0, "duration_s": 7.0},
        {"kind": "dead", "sensor": "imu", "start_s": 27.0},
    ]
    flight = scenario(
        "float",
        STAR_LISTS,
        duration_s=31.0,
        flight=plan,
        faults=faults,
        cameras={"main": {"rate_hz": 4.0}},
    )
    settings = config(limits={"sigma_across_arcsec": [0.9, 9.0]})
    hindsight(
        tmp_path, flight, settings, intervals=tmp_path / "i.csv", stable_s=4.0, stable_arcsec=30.0
    )
    found = {"aspect": [], "good": [], "stable": []}
    for row in csv.DictReader((tmp_path / "i.csv").read_text().splitlines()):
        span = [(int(row[key]) - flight.start_ns) * 1e-9 for key in ("start_ns", "stop_ns")]
        found[row["kind"]].append((row["mode"], row["gyro"], row["sensors"], *np.round(span)))
    assert found["aspect"] == [
        ("tracking", "imu", "stars/main", 0, 20),
        ("coasting", "imu", "stars/main", 20, 23),
        ("tracking", "imu", "stars/main", 23, 27),
        ("stars_only", "", "stars/main", 27, 31),
    ]
    assert [each[3:] for each in found["good"]][-2:] == [(0, 20), (23, 31)]
    assert [each[3:] for each in found["stable"]] == [(0, 12), (13, 20), (23, 31)]


def test_several_logs_in_any_order_and_one_cut_short(flown, tmp_path):
    _, log, whole = flown
    timed = [
        ((t_ns - FLIGHT.start_ns) * 1e-9, edited(each, seq=None))
        for _, t_ns, each in FlightLog([log]).messages("gondola")
    ]
    parts = [
        write_log(
            tmp_path / f"{name}.mcap",
            CONFIG,
            [each for each in timed if a <= each[0] < b],
            FLIGHT.start_ns,
        )
        for name, a, b in (("late", 3.0, 9.0), ("early", 0.0, 5.0))
    ]
    assert (rebuild(*parts)["qx"] == whole["qx"]).all()
    parts[0].write_bytes(parts[0].read_bytes()[: parts[0].stat().st_size * 3 // 4])
    cut = rebuild(*parts, simulation=whole.simulation)
    assert 6 < cut.t_s[-1] < 7.5 and cut.sigmas_off.max() < 5


def test_the_report_needs_nothing_else_and_keeps_names_as_text(tmp_path):
    name = "<img src=x onerror=alert(1)>$\\frac$"
    flight = scenario(
        "float",
        duration_s=4.0,
        cameras={"main": None, name: {"output": "stars"}},
        gyros={"imu": None, "=imu": {}},
    )
    settings = config(
        cameras={"main": None, name: config().cameras["main"].model_dump()},
        gyros={"imu": None, "=imu": {}},
    )
    hindsight(tmp_path, flight, settings, report=tmp_path / "r.html", intervals=tmp_path / "i.csv")
    assert ",'=imu," in (tmp_path / "i.csv").read_text()
    with browser_page() as page:
        page.set_content((tmp_path / "r.html").read_text())
        assert f"stars/{name}" in page.inner_text("body")
        assert (
            page.evaluate("[...document.images].map(each => each.naturalWidth > 900)") == [True] * 7
        )


def test_a_flight_with_no_fix_says_why_and_keeps_the_old_file(flown, tmp_path, capsys, caplog):
    (tmp_path / "c.toml").write_text(as_toml(config(cameras={"main": {"mirrored": True}})))
    (tmp_path / "out.csv").write_text("old")
    status, _ = in_process(
        capsys,
        "reconstruct",
        flown[1],
        "--config",
        tmp_path / "c.toml",
        "-o",
        tmp_path / "out.csv",
        "-o",
        tmp_path / "out.fits",
    )
    assert status == 1 and "Set mirrored = false" in caplog.text
    assert sorted(path.name for path in tmp_path.iterdir()) == ["c.toml", "out.csv"]
    assert (tmp_path / "out.csv").read_text() == "old"


def test_a_full_disk_leaves_nothing_behind(flown, tmp_path):
    limited = [
        "bash",
        "-c",
        'ulimit -f 300; exec "$@"',
        "-",
        COMMAND,
        "reconstruct",
        flown[1],
        "-o",
        tmp_path / "a.csv",
    ]
    done = subprocess.run(limited, capture_output=True, text=True)
    assert (
        done.returncode == 2
        and "a.csv: File too large" in done.stderr
        and "Traceback" not in done.stderr
    )
    assert not list(tmp_path.iterdir())


def test_nor_does_an_interruption(flown, tmp_path):
    with process(
        COMMAND, "reconstruct", flown[1], "-o", tmp_path / "a.csv", stderr=subprocess.PIPE
    ) as running:
        wait_for(lambda: list(tmp_path.iterdir()), "the draft")
        running.send_signal(signal.SIGTERM)
        assert b"Traceback" not in running.stderr.read() and running.wait() != 0
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["-o", "a.xlsx"], "end the name with .csv"),
        (["-o", "absent/a.csv"], "can't write"),
        (["-o", "a.csv", "--report", "a.csv"], "asked for twice"),
        (["-o", "a.csv", "--report", "LOG"], "is being read"),
        (["-o", "a.csv", "--frame", "cdd"], "no instruments.cdd (it has ccd)"),
        (["-o", "a.csv", "--window", "5"], "--window is for"),
        (["-o", "a.csv", "--method", "gyro-fit", "--window", "nan"], "--window must be"),
        (["-o", "a.csv", "--method", "gyro-fit", "--config", "stars-only"], "needs a gyro"),
        (["-o", "a.csv", "--at", "absent.csv"], "No such file"),
        (["-o", "a.csv", "--scratch", "absent"], "--scratch"),
    ],
)
def test_bad_input(options, cause, flown, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cause in refusal(
        "reconstruct", flown[1], *(flown[1] if each == "LOG" else each for each in options)
    )
    assert not list(tmp_path.iterdir())
