"""What a calibration comes to, and how it is stored without harm to an earlier one."""

import logging
import statistics
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rtattitude.config.calibrations import (
    VERSION,
    Calibration,
    Posterior,
    Quantity,
    read_calibration,
)
from rtattitude.errors import InputError
from rtattitude.extras import MissingExtra
from rtattitude.formats.atomic import check_output, write_all
from rtattitude.formats.report_page import ReportPage

_MUCH_WORSE = 2.0  # in the typical sigma
_NAMED_INPUTS = 20

log = logging.getLogger(__name__)


class NoCalibration(Exception):
    """The input was sound, and is not enough. Its text says why, and what would be."""


@dataclass
class Result:
    of: str
    settings: dict[Any, dict[str, dict[str, Any]]] = field(default_factory=dict)
    found: dict[str, Quantity] = field(default_factory=dict)
    summary: list[tuple[str, str]] = field(default_factory=list)
    undetermined: list[str] = field(default_factory=list)  # each with what would determine it
    sections: list[Callable[[ReportPage], None]] = field(default_factory=list)  # of the report
    files: dict[str, bytes] = field(default_factory=dict)  # by name, for the output's folder
    posterior: Posterior | None = None

    def note(self, name: str, value: float, sigma: float, is_determined: bool = True) -> None:
        self.found[name] = Quantity(
            value=float(f"{value:.10g}"),
            sigma=float(f"{sigma:.3g}"),
            is_determined=bool(is_determined),
        )

    def lines(self) -> Iterator[tuple[str, str]]:
        yield from self.summary
        yield from (("undetermined", text) for text in self.undetermined)


class Output:
    """It checks all that it can at once, before the long work begins."""

    def __init__(
        self, kind: str, path: Path, report: Path | None, inputs: Iterable[Path], force: bool
    ) -> None:
        self.path, self._kind, self._inputs, self._force = path, kind, list(inputs), force
        self._report = report or path.with_name(f"{path.stem}.html")
        check_output(path, (), ".toml")
        check_output(self._report, self._inputs, ".html", ".htm")
        self._earlier = None
        if path.exists():
            try:
                self._earlier = read_calibration(path)
            except InputError:
                raise InputError(
                    f"{path} is there already, and is not a calibration. Choose another name."
                ) from None
        if self._earlier and self._earlier.kind != kind and not force:
            raise InputError(
                f"{path} was made by `calibrate {self._earlier.kind:.20}`. Choose another name."
            )

    @property
    def folder(self) -> Path:
        return self.path.resolve().parent

    def beside(self, ending: str) -> str:
        """The name of a file that belongs with it."""
        return f"{self.path.stem}.{ending}"

    def save(self, result: Result) -> None:
        if self._earlier and not self._force and (why := _why_better(self._earlier, result)):
            raise NoCalibration(
                f"{self.path} is kept, as {why}. Choose another name, or add --force."
            )
        names = [each.name.encode(errors="replace").decode() for each in self._inputs]
        more = [f"and {len(names) - _NAMED_INPUTS} more"] * (len(names) > _NAMED_INPUTS)
        calibration = Calibration(
            version=VERSION,
            kind=self._kind,
            of=result.of,
            made_from=names[:_NAMED_INPUTS] + more,
            undetermined=result.undetermined,
            settings=result.settings,
            found=result.found,
            posterior=result.posterior,
        )
        files = {self.path: calibration.as_toml().encode()}
        files |= {self.path.with_name(name): data for name, data in result.files.items()}
        try:
            files[self._report] = self._page(result)
        except MissingExtra as error:
            log.warning("there is no report: %s", error)
        for path in files.keys() - {self.path}:
            check_output(path, self._inputs)
        write_all(files)
        log.info("wrote %s", ", ".join(map(str, files)))

    def _page(self, result: Result) -> bytes:
        page = ReportPage(f"Calibration of {result.of}")
        page.table(result.lines())
        for draw in result.sections:
            draw(page)
        page.section("Estimates", "Each sigma is one standard deviation.")
        rows = (
            (
                name,
                f"{each.value:.8g}",
                f"{each.sigma:.2g}",
                "" if each.is_determined else "undetermined",
            )
            for name, each in result.found.items()
        )
        page.table(rows, ("", "Value", "Sigma", ""))
        return page.as_bytes()


def _why_better(earlier: Calibration, result: Result) -> str | None:
    if earlier.of != result.of:
        return f"it is of {earlier.of:.80}"
    known = {name: each for name, each in earlier.found.items() if each.is_determined}
    now = {name: each for name, each in result.found.items() if each.is_determined}
    if lost := [name for name in known if name not in now]:
        return f"it determines {', '.join(lost[:4]):.200}{'…' * (len(lost) > 4)}, and this doesn't"
    ratios = [now[name].sigma / each.sigma for name, each in known.items() if each.sigma]
    if ratios and (ratio := statistics.median(ratios)) > _MUCH_WORSE:
        return f"its sigmas are {ratio:.1f} times smaller"
    return None
