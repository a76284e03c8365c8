"""A flight in pieces: joined, taken up again, and on a cluster."""

import logging
import os
import sys
from contextlib import ExitStack

import numpy as np
import pytest
from distributed import Client
from hypothesis import given
from hypothesis import strategies as st

from rtattitude import InputError
from rtattitude.bus.packets import Message
from rtattitude.formats.logs.bundle import Bundle
from rtattitude.ground.reconstruct import flight as flights
from rtattitude.ground.reconstruct import job
from rtattitude.ground.reconstruct.inputs import log_pieces
from rtattitude.ground.reconstruct.pieces import cluster
from rtattitude.ground.reconstruct.pieces.runner import Runner, Task
from rtattitude.ground.reconstruct.pieces.scratch import scratch_in
from rtattitude.ground.reconstruct.pieces.spool import Spool
from tests.support.cluster import scheduler, worker
from tests.support.flights import STAR_LISTS, scenario
from tests.support.hindsight import hindsight, logged, rebuild
from tests.support.live import refusal, wait_for
from tests.support.ports import free_port


def assert_same(ours, theirs):
    assert ours.columns.keys() == theirs.columns.keys() and ours.summary == theirs.summary
    for name, column in ours.columns.items():
        np.testing.assert_array_equal(column, theirs[name], name)


def work_folders(folder):
    return list(folder.glob("rtattitude-work-*"))


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(log_pieces, "_PIECE_LIMITS_S", (2.0, 2.0))
    monkeypatch.setattr(log_pieces, "_LEAST_LEAD_S", 1.0)
    monkeypatch.setattr(flights, "_WINDOW_LIMITS_S", (3, 3))


@pytest.fixture(scope="module")
def with_frames(tmp_path_factory):
    flight = scenario("float", {"cameras": {"main": {"rate_hz": 5.0}}}, duration_s=8.0)
    return logged(tmp_path_factory.mktemp("frames"), flight)


def test_the_pieces_join_into_the_very_bits_of_one_smoother(tmp_path, monkeypatch):
    """The noise of the step and the coast through the outage both cross seams."""
    faults = [
        {"kind": "blind", "start_s": 0.0, "duration_s": 7.0},
        {"kind": "bias_step", "start_s": 19.5, "by_deg_h": 200.0},
        {"kind": "blind", "start_s": 28.0, "duration_s": 13.0},
    ]
    flight = scenario("float", STAR_LISTS, duration_s=50.0, faults=faults)
    monkeypatch.setattr(flights, "_WINDOW_LIMITS_S", (5, 5))
    names, start = [], Runner._start
    monkeypatch.setattr(
        Runner, "_start", lambda me, task: names.append(task.name) or start(me, task)
    )
    split = hindsight(tmp_path, flight)
    assert "flight0-pass0-back-9" in names and split.has("JUMP").any()
    monkeypatch.setattr(flights.Flight, "pieces", lambda self: [list(self.windows())])
    assert_same(split, rebuild(tmp_path / "flight.mcap"))


def test_frames_at_the_seams_are_each_used_once(with_frames, small_pieces):
    run = rebuild(with_frames[0], simulation=with_frames[1])
    assert run.summary["stars/main"].startswith("40 of 40 used") and run.sigmas_off.max() < 5


@pytest.mark.parametrize("stage", ["log-piece", "flight0-pass0-survey-1", "flight0-pass0-back-1"])
def test_an_interrupted_run_goes_on_from_its_finished_pieces(
    stage, with_frames, small_pieces, monkeypatch, caplog
):
    log, done, perform, stop_at = with_frames[0], [], Task.perform, [stage]

    def watched(task, scratch):
        if stop_at and task.name.startswith(stage) and any("piece" in name for name in done):
            stop_at.clear()
            raise KeyboardInterrupt
        result = perform(task, scratch)
        done.extend(filter(None, [task.name]))
        return result

    whole = rebuild(log)
    monkeypatch.setattr(job, "_COSTLY_BYTES", 0)
    monkeypatch.setattr(Task, "perform", watched)
    with pytest.raises(KeyboardInterrupt):
        rebuild(log)
    assert str(*work_folders(log.parent)) in caplog.text and "run the same command" in caplog.text
    assert_same(rebuild(log), whole)
    assert len(done) == len(set(done)) and not work_folders(log.parent)


def test_pieces_of_a_log_that_has_since_changed_are_not_used(tmp_path, monkeypatch):
    log, _ = logged(tmp_path, scenario("float", STAR_LISTS, duration_s=2.0))
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(job, "_COSTLY_BYTES", 0)
        patch.setattr(job, "summary_of", lambda *_: 1 / 0)
        rebuild(log)
    assert work_folders(tmp_path)
    logged(tmp_path, scenario("float", STAR_LISTS, duration_s=3.0))
    assert len(rebuild(log)["t_ns"]) == 600


def test_a_cluster_gives_the_same_bits_though_a_worker_is_killed(
    with_frames, small_pieces, tmp_path, monkeypatch, caplog
):
    log, here, result_of = with_frames[0], rebuild(with_frames[0]), cluster.Cluster._result_of
    with ExitStack() as stack:
        address, running = stack.enter_context(scheduler(tmp_path))
        workers = {
            each.pid: each
            for each in (stack.enter_context(worker(address, tmp_path)) for _ in "ab")
        }
        watcher = stack.enter_context(Client(address, set_as_default=False))
        watcher.wait_for_workers(2, timeout=60)
        pids = watcher.run(os.getpid)

        def after_a_death(self, future):
            if future.key.startswith("log-piece") and len(workers) == 2:
                busy = wait_for(
                    lambda: [w for w, keys in watcher.processing().items() if keys], "work"
                )
                workers.pop(pids[busy[0]]).kill()
            return result_of(self, future)

        monkeypatch.setattr(cluster.Cluster, "_result_of", after_a_death)
        monkeypatch.chdir(log.parent)
        caplog.set_level(logging.INFO, "rtattitude")
        assert_same(rebuild(log.relative_to(log.parent), scheduler=address), here)
        assert len(workers) == 1 and "the cluster has 2 threads" in caplog.text

        with monkeypatch.context() as patch, pytest.raises(InputError, match="another release"):
            patch.setattr(cluster, "source_digest", lambda: "of another")
            rebuild(log, scheduler=address)

        watcher.close()
        monkeypatch.setattr(
            cluster.Cluster, "_result_of", lambda *a: running.kill() or result_of(*a)
        )
        with pytest.raises(InputError, match=r"the scheduler at .* has gone"):
            rebuild(log, scheduler=address)


@pytest.mark.parametrize("address", ["tcp://127.0.0.1:{}", "nonsense://127.0.0.1:{}", ""])
def test_a_scheduler_that_is_not_there(address, with_frames, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_S", 0.3)
    where = "--scheduler", address.format(free_port())
    assert "dask scheduler" in refusal(
        "reconstruct", with_frames[0], "-o", tmp_path / "a.csv", *where
    )
    assert not list(tmp_path.iterdir())


def test_without_dask_it_names_the_cure(with_frames, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    arguments = with_frames[0], "-o", tmp_path / "a.csv", "--scheduler", "127.0.0.1:1"
    assert "pip install distributed" in refusal("reconstruct", *arguments)


def test_the_same_command_does_not_run_twice_at_once(tmp_path):
    with scratch_in(tmp_path, "key") as scratch:
        with pytest.raises(InputError, match="running already"), scratch_in(tmp_path, "key"):
            pass
        assert scratch.folder.exists()


def test_a_working_file_that_is_cut_short_is_not_believed(tmp_path):
    with scratch_in(tmp_path) as scratch:
        spool = Spool(scratch, np.dtype([("t_ns", "i8")]))
        spool.append(np.zeros(4, spool.dtype))
        os.truncate(max(scratch.folder.iterdir(), key=os.path.getsize), 20)
        with pytest.raises(InputError, match="damaged"):
            spool.read(range(4))


@given(st.lists(st.lists(st.integers(0, 3), max_size=4), max_size=4), st.data())
def test_spools_end_to_end_read_as_one_array(tmp_path_factory, steps, data):
    times = np.cumsum([step for each in steps for step in each], dtype=np.int64)
    rows = times.view([("t_ns", "i8")])
    start, end = sorted(data.draw(st.integers(-1, 30)) for _ in "ab")
    with scratch_in(tmp_path_factory.getbasetemp()) as scratch:
        whole = Spool(scratch, rows.dtype)
        for part in np.split(rows, np.cumsum([len(each) for each in steps], dtype=int)):
            (spool := Spool(scratch, rows.dtype)).append(part)
            whole.adopt([spool])
        assert whole.between(start, end).tolist() == rows[(times >= start) & (times < end)].tolist()


@given(st.lists(st.lists(st.tuples(st.sampled_from("abf"), st.binary(max_size=5))), min_size=1))
def test_bundles_keep_their_messages_when_joined_and_emptied(lists):
    bundle = Bundle.joined([Bundle.of(map(Message._make, each)) for each in lists])
    emptied = bundle.emptied(dict(bundle.by_topic()).get("f", np.empty(0, int)))
    wanted = [(0, topic, b"" if topic == "f" else data) for each in lists for topic, data in each]
    assert list(emptied.messages()) == wanted
    assert len(emptied.data) == sum(len(data) for *_, data in wanted)
