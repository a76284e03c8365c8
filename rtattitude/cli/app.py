"""The `rtattitude` command."""

import gc
import io
import logging
import os
import signal
import sys

from rtattitude.cli import usual_solve
from rtattitude.errors import InputError

BAD_INPUT = 2


def main() -> None:
    # The matrices here are tiny. BLAS's spinning threads would only take a core from the gyro.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Loading makes many objects and no garbage. Collecting less often saves a sixth of a start.
    gc.set_threshold(50_000)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="replace")  # not every terminal has ° or ″
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%H:%M:%S"))
    logging.getLogger("rtattitude").addHandler(handler)
    logging.getLogger("rtattitude").setLevel(logging.INFO)

    try:
        if usual := usual_solve.parsed(sys.argv[1:]):
            sys.exit(usual_solve.run(usual))
        from rtattitude.cli.commands import build_app

        build_app(*sys.argv[1:2])(prog_name="rtattitude")
    except InputError as error:
        print(f"rtattitude: {error}", file=sys.stderr)
        sys.exit(BAD_INPUT)
    finally:
        # The work is over. A signal that lands while Python tidies up would print a traceback.
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_DFL)
