import subprocess
import sys

LATE_LISTENER = """
import os, socket, threading, time
from rtattitude.bus.broker_process import _tune_listener

pipe = os.pipe()
(tuner := threading.Thread(target=_tune_listener, daemon=True)).start()
time.sleep(0.2)
listener = socket.create_server(("127.0.0.1", 0))
tuner.join(10)
print(listener.getsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT), listener.fileno() < 20)
"""


def test_a_listener_that_comes_late_is_tuned_and_no_handle_leaks_meanwhile():
    done = subprocess.run([sys.executable, "-c", LATE_LISTENER], capture_output=True, text=True)
    assert done.stdout.split() == ["5000", "True"], done.stderr
