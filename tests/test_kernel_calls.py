"""What passes between Python and a kernel, against the same function left uncompiled."""

import gc
import pickle
import sys
import tracemalloc
import weakref
from enum import IntEnum
from functools import partial
from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_equal

from rtattitude.compiled import kernel
from rtattitude.threads import side_by_side

ROW = np.dtype([("t_ns", "i8"), ("rate", "f8", 3)])
TABLE = np.arange(12.0).reshape(3, 4)


class Pair(NamedTuple):
    first: object
    second: object


class Twin(NamedTuple):
    second: object
    first: object


class Bit(IntEnum):
    SET = 1


@kernel
def same(value):
    return value


@kernel
def first_of(pair):
    return pair.first


@kernel
def weighted(table, factor=2.0):
    total = 0.0
    for i in range(table.shape[0]):
        for j in range(table.shape[1]):
            total += factor * table[i, j] * (i + 10 * j)
    return total


@kernel
def ends(values):
    return values[1:], np.full(1_000, len(values))


@kernel
def stamp(row, data):
    row["t_ns"] = data[-1] + len(data)


@kernel
def zeros(count):
    return np.zeros(count)


def test_values_come_back_as_they_went():
    rows = np.array([(1, [2, 3, 4]), (5, [6, 7, 8])], ROW)
    nested = Pair((1.5, -(2**63)), Pair(rows, (True, (), TABLE.T)))
    assert_equal(back := same(nested), nested)
    assert type(back) is type(back.second) is Pair and back.second.second[0] is True
    assert back.second.first.dtype is ROW


def test_numpys_numbers_and_subclasses_are_taken_by_their_values():
    given = np.float64(0.1), np.float32(0.1), np.uint16(65_535), np.int64(-1), np.True_, Bit.SET
    assert same(given) == (0.1, float(np.float32(0.1)), 65_535, -1, True, 1)


def test_code_for_one_type_is_never_run_on_another():
    read_only, unpickled = TABLE.view(), pickle.loads(pickle.dumps(TABLE))
    read_only.flags.writeable = False
    tables = TABLE, TABLE.T, TABLE[::-1, ::2], TABLE.astype("i8"), read_only, unpickled
    for table in tables * 2:
        assert weighted(table, 1.0) == weighted.function(table, 1.0)
    assert len(weighted.loaded) == len(tables) - 1
    assert [first_of(each) for each in (Pair(1, 2), Twin(1, 2), Pair(1.5, 2))] == [1, 2, 1.5]
    assert [same(each) for each in ((1, 2), (1, 2, 3), (1, 2))] == [(1, 2), (1, 2, 3), (1, 2)]
    assert [same(each).ndim for each in (TABLE, TABLE[0], TABLE)] == [2, 1, 2]


def test_it_is_called_as_any_function_is():
    wanted = weighted.function(TABLE)
    assert weighted(TABLE) == weighted(factor=2.0, table=TABLE) == wanted
    assert {partial(weighted, TABLE)(2.0) for _ in range(2_000)} == {wanted}
    assert pickle.loads(pickle.dumps(weighted)) is weighted
    with pytest.raises(TypeError, match="too many"):
        weighted(TABLE, 1.0, 1.0)


def test_a_record_is_changed_in_place_and_bytes_are_read():
    rows = np.zeros(2, ROW)
    stamp(rows[1], b"\0\xff")
    assert rows["t_ns"].tolist() == [0, 257]


def test_a_view_keeps_its_array_alive_and_nothing_leaks():
    values = np.arange(3.0)
    alive, (view, _) = weakref.ref(values), ends(values)
    del values
    gc.collect()
    assert alive() is view.base[0] and view.tolist() == [1.0, 2.0]
    del view
    assert alive() is None

    values = np.arange(3.0)
    same(Pair(values, 1.0))
    references = sys.getrefcount(values)
    tracemalloc.start()
    for _ in range(2_000):
        ends(values), same(Pair(values, 1.0))
    left_bytes = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert left_bytes < 20_000 and sys.getrefcount(values) == references


def test_errors_reach_python():
    with pytest.raises(ValueError, match="negative dimensions"):
        zeros(-1)
    with pytest.raises(OverflowError):
        zeros(2**70)
    with pytest.raises(TypeError, match="can't be given a list"):
        zeros([1])
    assert zeros(2).tolist() == [0.0, 0.0]


def test_threads_do_each_part_once_and_pass_on_an_error():
    done = []
    side_by_side(lambda part: done.append(len(zeros(part))), 100, 3)
    assert sorted(done) == list(range(100))
    with pytest.raises(ValueError):
        side_by_side(lambda part: zeros(1 - part), 3, 2)
