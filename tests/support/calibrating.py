"""Runs `rtattitude calibrate` in this process, as the command line would."""

import contextlib
import io
import logging
from dataclasses import dataclass
from pathlib import Path

from rtattitude.cli.commands import build_app
from rtattitude.config.calibrations import read_calibration
from rtattitude.config.export import as_toml
from rtattitude.config.settings import load_config


@dataclass
class Ran:
    status: int
    text: str  # what it printed and logged
    path: Path

    def __getitem__(self, name):
        return read_calibration(self.path).found[name]

    def sigmas_off(self, name, truth):
        return abs(self[name].value - truth) / self[name].sigma

    def applied_to(self, settings):
        """The config, once it refers to this calibration."""
        path = self.path.with_name("calibrated.toml")
        path.write_text(f'calibration = ["{self.path.name}"]\n{as_toml(settings)}')
        return load_config(path)


def calibrate(kind, output, *arguments):
    """Bad input raises InputError, which `main` would print."""
    logger, printed = logging.getLogger("rtattitude"), io.StringIO()
    logger.addHandler(handler := logging.StreamHandler(printed))
    try:
        with contextlib.redirect_stdout(printed):
            words = ["calibrate", kind, *map(str, arguments), "-o", str(output)]
            status = build_app()(words, standalone_mode=False)
    finally:
        logger.removeHandler(handler)
    return Ran(status or 0, printed.getvalue(), output)
