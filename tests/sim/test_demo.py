import os
import pty
import re
import select
import shutil
import signal
import subprocess
import sys
import zipfile

import psutil

from tests.support.data import ROOT
from tests.support.live import COMMAND, PATIENCE_S, process, wait_for


def test_a_terminal_shows_it_live_and_ctrl_c_leaves_a_summary_and_no_process():
    ours, theirs = pty.openpty()
    shown = bytearray()

    def shows(pattern):
        while select.select([ours], [], [], 0.05)[0]:
            shown.extend(os.read(ours, 65536))
        return re.search(pattern, shown.decode(errors="replace"), re.DOTALL)

    terminal = {"stdout": theirs, "stderr": theirs, "env": os.environ | {"TERM": "xterm"}}
    with process(COMMAND, "demo", "--duration", 300, start_new_session=True, **terminal) as demo:
        wait_for(lambda: shows(r"TRACKING.*matched of.*RA .*az .*error"), "the view", PATIENCE_S)
        children = psutil.Process(demo.pid).children(recursive=True)
        os.killpg(demo.pid, signal.SIGINT)
        wait_for(lambda: shows("Summary.*rms error"), "the summary")
        assert demo.wait(20) == 0
    assert children and not any(child.is_running() for child in children)
    assert b"Traceback" not in shown
    os.close(ours)
    os.close(theirs)


def test_the_wheel_runs_the_demo_from_any_folder(tmp_path):
    source, installed = tmp_path / "source", tmp_path / "installed"
    listed = ["git", "ls-files", "--cached", "--others", "--exclude-standard"]
    for name in subprocess.check_output(listed, cwd=ROOT, text=True).splitlines():
        if (ROOT / name).is_file():
            (source / name).parent.mkdir(parents=True, exist_ok=True)
            (source / name).write_bytes((ROOT / name).read_bytes())
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, source]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(installed)
    assert {path.name.split("-")[0] for path in installed.iterdir()} == {"rtattitude"}

    kernels = "rtattitude/__pycache__/kernels"  # those that are compiled already are taken along
    if (ROOT / kernels).exists():
        shutil.copytree(
            ROOT / kernels, installed / kernels, ignore=shutil.ignore_patterns("*-*.[0-9]*")
        )

    # -S keeps the editable install out of it; the dependencies come in by path.
    paths = [installed, *(path for path in sys.path if path.endswith("site-packages"))]
    done = subprocess.run(
        [sys.executable, "-S", "-m", "rtattitude", "demo", "--duration", "3", "--no-browser"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, paths))},
        capture_output=True,
        text=True,
        timeout=PATIENCE_S,
    )
    assert done.returncode == 0, done.stderr
    assert float(re.search(r"rms error +([\d.]+)″", done.stdout)[1]) < 1.5
