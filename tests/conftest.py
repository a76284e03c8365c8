import gc
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings

from rtattitude.config.settings import load_config
from rtattitude.service.warm_up import warm_up
from tests.support.data import DATA
from tests.support.live import MOSQUITTO

gc.set_threshold(50_000)  # as the command does
settings.register_profile("quick", derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


def pytest_sessionstart(session):
    """Compile the kernels once, and not in each worker and each command that a test starts."""
    if not hasattr(session.config, "workerinput"):
        warm_up(load_config("float"))


def lacking(what):
    (pytest.fail if os.environ.get("RTATTITUDE_NO_SKIPS") else pytest.skip)(what)


@pytest.fixture(scope="session")
def data():
    if not DATA.is_dir():
        lacking(f"no real data at {DATA}: see docs/testing.md")
    return DATA


@pytest.fixture(scope="session")
def needs_mosquitto():
    if MOSQUITTO is None:
        lacking("Mosquitto is not installed")


@pytest.fixture(autouse=True)
def no_actor_swallows_an_exception(caplog):
    """Actors log what they don't expect and carry on, which must not hide it from a test."""
    yield
    assert not [record.exc_text for record in caplog.get_records("call") if record.exc_info]
