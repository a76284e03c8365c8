"""Flight logs, against the MCAP project's own reader and writer."""

import re
import tomllib

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mcap.reader import make_reader
from mcap.writer import CompressionType, Writer
from rtattitude.sim.simulation import Simulation

from rtattitude import InputError
from rtattitude.bus.packets import Message
from rtattitude.config.export import as_toml
from rtattitude.config.settings import Config, load_config
from rtattitude.formats.logs.layout import Label
from rtattitude.formats.logs.reader import FlightLog, LogFile
from rtattitude.formats.logs.writer import whole_log
from rtattitude.service.offline import build_actors, run_offline
from rtattitude.service.replay import inputs_of
from tests.support.data import ROOT
from tests.support.flights import STAR_LISTS, config, feed, fly, scenario
from tests.support.live import refusal, rtattitude
from tests.support.logs import official

PREFIX = "rtattitude/gondola/"
FLIGHT = scenario("float", STAR_LISTS, duration_s=3.0)


@pytest.fixture(scope="module")
def sent():
    timed = Simulation(FLIGHT).messages()
    return [(FLIGHT.start_ns + round(t * 1e9), PREFIX + m.topic, m.payload) for t, m in timed]


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    path = tmp_path_factory.mktemp("logs") / "small.mcap"
    with whole_log(path, PREFIX, Label("sim", "all", as_toml(config()))) as writer:
        for k in range(40):
            writer.add(k * 100_000_000, Message(f"gps/{k % 3}", msgpack.packb({"seq": k})))
    return path


def write_foreign(path, entries, finish=True, **options):
    with path.open("wb") as file:
        writer, channels = Writer(file, chunk_size=20_000, **options), {}
        writer.start()
        notes = writer.register_channel("/notes", "json", 0)
        writer.add_message(notes, entries[0][0], b"{}", 0)
        for t_ns, topic, payload in entries:
            if topic not in channels:
                channels[topic] = writer.register_channel(topic, "msgpack", 0)
            writer.add_message(channels[topic], t_ns, payload, 0)
        writer.finish() if finish else writer.flush()


def test_sim_writes_a_log_that_the_official_reader_opens_and_replay_repeats_it_exactly(tmp_path):
    log, fault = tmp_path / "a.mcap", "glitches,start_s=1,size_deg_s=30"
    assert rtattitude("sim", "float", "-o", log, "--duration", 2, "--fault", fault).returncode == 0
    flight = scenario(duration_s=2.0, faults=[{"kind": "glitches", "start_s": 1, "size_deg_s": 30}])
    made = [(PREFIX + m.topic, m.payload) for _, m in Simulation(flight).messages()]
    assert sorted(each[1:] for each in official(log)) == sorted(made)
    with log.open("rb") as file:
        reader = make_reader(file)
        assert {each.message_encoding for each in reader.get_summary().channels.values()} == {
            "msgpack"
        }
        assert {each.compression for each in reader.get_summary().chunk_indexes} == {"zstd"}
        (inside,) = reader.iter_attachments()
    assert Config.model_validate(tomllib.loads(inside.data.decode())) == load_config("float")

    runs = [rtattitude("replay", log, "-o", tmp_path / name) for name in ("b.mcap", "c.mcap")]
    assert runs[0].returncode == 0 and runs[0].stdout == runs[1].stdout
    assert (tmp_path / "b.mcap").read_bytes() == (tmp_path / "c.mcap").read_bytes()
    out = official(tmp_path / "b.mcap")
    attitudes = [msgpack.unpackb(data) for _, topic, data in out if topic == PREFIX + "attitude"]
    assert attitudes == fly(flight).attitudes
    assert re.search(
        r" 20 +[\d.]+ MB  rtattitude/gondola/frame/main", rtattitude("inspect", log).stdout
    )


def test_cut_at_any_byte_it_opens_with_all_but_the_last_second(small, tmp_path):
    data, cut = small.read_bytes(), tmp_path / "cut.mcap"
    whole = list(LogFile(small).entries())
    with small.open("rb") as file:
        chunks = make_reader(file).get_summary().chunk_indexes
    assert len(whole) == 40 and [tuple(each) for each in whole] == official(small)
    for size in range(len(data)):
        cut.write_bytes(data[:size])
        entries = list(LogFile(cut).entries())
        begun_ns = max(
            (c.message_end_time for c in chunks if c.chunk_start_offset < size), default=0
        )
        assert entries == whole[: len(entries)]
        assert len(entries) >= sum(each.arrived_ns < begun_ns - 5 * 10**8 for each in whole)


@settings(max_examples=300)
@given(
    st.lists(
        st.tuples(st.floats(0.01, 1), st.binary(min_size=1, max_size=12)), min_size=1, max_size=3
    )
)
def test_damage_anywhere_costs_only_the_chunks_that_it_hits(small, damage):
    data, spoiled = bytearray(small.read_bytes()), small.with_name("spoiled.mcap")
    for share, rubbish in damage:
        place = int(share * len(data))
        data[place : place + len(rubbish)] = rubbish
    spoiled.write_bytes(data)
    try:
        payloads = [each.payload for each in LogFile(spoiled).entries()]
    except InputError as error:
        assert "version" in str(error)
    else:
        assert set(payloads) <= {each.payload for each in LogFile(small).entries()}
        assert len(payloads) >= 40 - 8 * len(damage)


@given(st.binary(max_size=300))
def test_random_bytes_after_the_magic_are_no_messages_and_no_crash(small, rubbish):
    small.with_name("rubbish.mcap").write_bytes(b"\x89MCAP0\r\n" + rubbish)
    assert list(FlightLog([small.with_name("rubbish.mcap")]).messages("gondola")) == []


@pytest.mark.parametrize("finish", [True, False])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"compression": CompressionType.LZ4},
        {"compression": CompressionType.NONE},
        {"use_chunking": False},
    ],
    ids=["zstd", "lz4", "plain", "no chunks"],
)
def test_another_programs_log_is_read_in_the_order_of_arrival(options, finish, sent, tmp_path):
    write_foreign(tmp_path / "a.mcap", sorted(sent, key=lambda each: each[1]), finish, **options)
    entries = [tuple(each) for each in LogFile(tmp_path / "a.mcap").entries()]
    assert sorted(entries) == sorted(sent)
    assert [each[0] for each in entries] == [each[0] for each in sent]


@pytest.mark.parametrize("prefix", ["", "rtattitude/other/"])
def test_its_topics_may_be_bare_or_another_vehicles(prefix, sent, tmp_path):
    write_foreign(
        tmp_path / "a.mcap", [(t, topic.replace(PREFIX, prefix), p) for t, topic, p in sent]
    )
    messages = (each for _, each in inputs_of(FlightLog([tmp_path / "a.mcap"]), "gondola", None))
    assert feed(config(), messages).attitudes == fly(FLIGHT).attitudes


@pytest.mark.parametrize(("frames", "used"), [("all", "frame"), ("some", "stars"), ("", "frame")])
def test_a_replay_takes_frames_or_their_stars_and_never_the_services_own_answers(
    frames, used, tmp_path
):
    actors = build_actors(config())
    with whole_log(tmp_path / "a.mcap", PREFIX, Label("record", frames)) as writer:
        for _, arrival in Simulation(scenario(duration_s=0.3)).messages():
            for each in (arrival, *run_offline(actors, [arrival])):
                writer.add(1, each)
    messages = inputs_of(FlightLog([tmp_path / "a.mcap"]), "gondola", None)
    assert {each.topic.split("/")[0] for _, each in messages} == {used, "gyro", "gps", "truth"}


def test_a_star_list_stands_in_for_a_frame_that_was_not_kept(tmp_path):
    actors = build_actors(config())
    with whole_log(tmp_path / "a.mcap", PREFIX, Label("record", "all")) as writer:
        for t_s, arrival in Simulation(scenario(duration_s=0.5)).messages():
            for each in (arrival, *run_offline(actors, [arrival])):
                if t_s < 0.2 or each.topic != "frame/main":
                    writer.add(1, each)
    topics = [m.topic for _, m in inputs_of(FlightLog([tmp_path / "a.mcap"]), "gondola", None)]
    assert (topics.count("frame/main"), topics.count("stars/main")) == (2, 3)


def test_the_config_inside_has_no_secret():
    device = {"url": "rtsp://me:hunter2@camera/a?key=hunter2", "Password": "hunter2", "gain": 3}
    text = as_toml(config(cameras={"main": {"device": device}}))
    assert "hunter2" not in text and "rtsp://camera/a" in text and "gain = 3" in text


def test_a_log_of_version_1_replays():
    log = FlightLog([ROOT / "tests/formats/log-1.mcap"])
    flown = feed(log.config(), (each for _, each in inputs_of(log, "gondola", None)))
    assert len(flown.attitudes) > 20 and flown.attitudes[-1]["mode"] == "tracking"


def test_bad_logs_and_unsafe_targets_are_refused_with_the_cause(sent, small, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "text.mcap").write_text("t,x\n")
    write_foreign(tmp_path / "foreign.mcap", sent)
    newer = small.read_bytes().replace(b"version\x01\x00\x00\x001", b"version\x01\x00\x00\x002")
    (tmp_path / "newer.mcap").write_bytes(newer)
    remote = as_toml(config(bus={"url": "mqtt://gondola.invalid"}))
    with whole_log(tmp_path / "flown.mcap", PREFIX, Label("record", "all", remote)):
        pass
    for arguments, cause in [
        ("replay absent.mcap", "No such file"),
        ("replay text.mcap", "not a flight log"),
        ("replay newer.mcap", "version 2"),
        ("replay foreign.mcap --offline", "--config"),
        ("replay foreign.mcap --config float -o foreign.mcap", "is being read"),
        ("replay flown.mcap --offline", "no sensor packets"),
        ("replay flown.mcap", "could mislead a live flight"),
        ("sim float -o flown.mcap", "exists"),
        ("sim float -o nowhere/a.mcap", "can't write"),
        ("sim float --fault frozen,sensor=imu", "could strike: cameras.main"),
        ("sim float --fault blind,strat_s=1", "Did you mean start_s"),
        ("record float -o nowhere/a.mcap", "can't record"),
    ]:
        assert cause in refusal(*arguments.split())
