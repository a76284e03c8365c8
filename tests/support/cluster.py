"""A real Dask scheduler and workers, each a process of its own, on loopback."""

import contextlib
import subprocess
import sys

from tests.support.live import is_listening, process, wait_for
from tests.support.ports import free_port

DASK = sys.executable, "-m", "dask"
_QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


@contextlib.contextmanager
def scheduler(folder):
    """Gives its address and its process."""
    port = free_port()
    where = "--host", "127.0.0.1", "--port", port, "--dashboard-address", "127.0.0.1:0"
    with process(*DASK, "scheduler", "--no-dashboard", *where, cwd=folder, **_QUIET) as running:
        wait_for(lambda: is_listening(port), "the scheduler")
        yield f"tcp://127.0.0.1:{port}", running


def worker(address, folder, before=()):
    """With one thread, and no nanny to start it again. It works in another folder than the test."""
    alone = "--nthreads", 1, "--no-nanny", "--memory-limit", 0, "--local-directory", folder
    where = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    return process(*before, *DASK, "worker", address, *alone, *where, cwd=folder, **_QUIET)
