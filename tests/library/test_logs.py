"""`read_log` and `reconstruct`, against the official reader and the command's own file."""

import msgpack
import numpy as np
import pytest
from mcap.reader import make_reader

from rtattitude import InputError, read_log, reconstruct
from rtattitude.bus.packets import Message
from tests.support.data import blocks
from tests.support.flights import STAR_LISTS, config, message, scenario
from tests.support.hindsight import logged, rebuild, write_log


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    return logged(tmp_path_factory.mktemp("log"), scenario("float", STAR_LISTS, duration_s=3.0))[0]


def test_each_sample_star_and_packet_is_a_row(log):
    with log.open("rb") as file:
        sent = [(c.topic, msgpack.unpackb(m.data)) for _, c, m in make_reader(file).iter_messages()]
    gyro, stars, gps = ([f for topic, f in sent if k in topic] for k in ("gyro", "stars", "gps"))
    tables = read_log(str(log))
    assert tables.keys() == {"gyro/imu", "stars/main", "gps/nav", "truth"}
    assert tables["gyro/imu"]["t_ns"].tolist() == [t_ns for each in gyro for t_ns in each["t_ns"]]
    assert tables["gyro/imu"]["rate_rad_s"].tolist() == [r for f in gyro for r in f["rate_rad_s"]]
    assert tables["stars/main"]["t_ns"].tolist() == [f["t_ns"] for f in stars for _ in f["x_px"]]
    assert tables["gps/nav"]["lat_deg"].tolist() == [each["lat_deg"] for each in gps]
    assert all(len({len(each) for each in table.values()}) == 1 for table in tables.values())
    assert read_log([log], "gyro/+").keys() == {"gyro/imu"}
    with pytest.raises(InputError, match=r"has no attitude\. It has .*gyro/imu"):
        read_log(log, "attitude")


def test_what_is_missing_ragged_or_malformed_costs_nothing_else(tmp_path, caplog):
    image = np.arange(6, dtype="<u2").reshape(2, 3)
    size = {"width_px": 3, "height_px": 2, "dtype": "u16", "exposure_s": 0.1}
    sent = [
        message("mine", t_ns=2**60 + 1, names=["a"], text="x", map={"a": 1}),
        message("mine", t_ns=2**60 + 2, names=["a", "b"], text="y", pair=[1, 2]),
        Message("mine", b"\xc1"),
        message("gyro/imu", t_ns=[1, 2], rate_rad_s=[[0, 0, 0]]),
        message("frame/main", t_ns=1, pixels=image.tobytes(), **size),
    ]
    path = write_log(tmp_path / "a.mcap", config(), enumerate(sent))
    ((topic, mine),) = read_log(path).items()
    assert topic == "mine" and mine["t_ns"].tolist() == [2**60 + 1, 2**60 + 2]
    assert mine["names"].tolist() == [["a"], ["a", "b"]] and mine["map"].tolist() == [
        {"a": 1},
        None,
    ]
    assert (mine["text"] == "y").tolist() == [False, True]
    np.testing.assert_equal(mine["pair"], [[np.nan, np.nan], [1, 2]])
    assert caplog.text.count("1 malformed") == 2
    np.testing.assert_equal(read_log(path, "frame/main")["frame/main"]["pixels"], [image])


def test_a_reconstruction_is_the_commands_own(log):
    columns = reconstruct(log)
    np.testing.assert_equal(columns, rebuild(log).columns)
    some = reconstruct(log, "float", at=[*columns["t_ns"][[400, 100]], 5])
    assert some["ra_deg"][:2] == pytest.approx(columns["ra_deg"][[400, 100]], abs=1e-9)
    assert np.isnan(some["ra_deg"][2])


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"method": "x"}, "one of smoother"), ({"at": [1.5]}, "whole"), ({"at": [1]}, "no attitude")],
)
def test_it_says_why_there_is_none(log, options, cause):
    with pytest.raises(InputError, match=cause):
        reconstruct(log, **options)


def test_the_tutorial_runs(log, monkeypatch):
    monkeypatch.chdir(log.parent)
    plot, loop, _ = blocks("docs/guide-python.md", "python")
    exec(plot + loop, names := {})
    assert len(plot.strip().splitlines()) <= 10 and (log.parent / "flight.png").stat().st_size
    assert names["attitude"].mode == "tracking"
