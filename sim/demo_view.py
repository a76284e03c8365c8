"""What the demo shows: all of it read from the bus, as any other program would."""

from contextlib import suppress

import erfa
import numpy as np
from rich.console import RenderableType
from rich.panel import Panel
from rich.table import Table
from rich.text import Text

from rtattitude.arrays import Floats
from rtattitude.bus.operations import StatusPacket
from rtattitude.bus.packets import AttitudePacket, Message, TruthPacket, decode
from rtattitude.errors import InputError

from .scenario import Scenario
from .score import Score

_MODE_STYLES = {"tracking": "bold green", "stars_only": "bold cyan", "coasting": "bold yellow"}


class DemoView:
    topics = ("attitude", "status", "truth")

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self.status = StatusPacket(ready=False, mode="starting")
        self.score = Score()
        self._first: AttitudePacket | None = None
        self._latest: AttitudePacket | None = None
        self._attitudes = self._tracking = 0
        self._elapsed_s = 0.0

    def take(self, message: Message) -> None:
        with suppress(InputError):  # anyone may publish on the demo's bus
            self._take(message)

    def _take(self, message: Message) -> None:
        if message.topic == "status":
            self.status = decode(StatusPacket, message.payload)
        elif message.topic == "truth":
            truth = decode(TruthPacket, message.payload)
            self._elapsed_s = self._since_start_s(truth.t_ns)
            self.score.add(truth)
        else:
            self._latest = attitude = decode(AttitudePacket, message.payload)
            self._first = self._first or attitude
            self._attitudes += 1
            self._tracking += attitude.mode != "coasting"
            self.score.add(attitude)

    def __rich__(self) -> RenderableType:
        grid = Table.grid(padding=(0, 2))
        grid.add_column(style="dim")
        mode = self.status.mode
        grid.add_row("mode", Text(mode.upper(), _MODE_STYLES.get(mode, "bold red")))
        for label, text in self._readings():
            grid.add_row(label, Text(text))
        title = f"rtattitude demo   {self._elapsed_s:.0f} s of {self._scenario.duration_s:.0f}"
        return Panel(grid, title=title, subtitle="Ctrl-C to stop", width=78)

    def line(self) -> str:
        """The same in one line, for output that is not a terminal."""
        wanted = (
            text for label, text in self._readings() if label in ("stars", "sky", "error", "why")
        )
        return " | ".join([f"{self._elapsed_s:4.0f} s {self.status.mode}", *wanted])

    def summary(self) -> str:
        if self._first is None or self._latest is None or not self.score.count:
            return f"No attitude in {self._elapsed_s:.1f} s. {self.status.reason or ''}"
        dropped = sum(events.get("dropped", 0) for events in self.status.counts.values())
        fixed = self._tracking / self._attitudes
        rows = {
            "attitude packets": f"{self._attitudes}, {fixed:.1%} with a recent fix",
            "first attitude": f"{self._since_start_s(self._first.t_ns):.2f} s after the start",
            "rms error": _by_axis(self.score.rms_arcsec),
            "stated sigma": _by_axis(self.score.stated_arcsec),
            "mean NEES": f"{self.score.mean_nees:.1f} (over many flights an honest filter has 3)",
            "resets": str(self._latest.resets),
            "packets dropped": str(dropped),
        }
        lines = (f"  {label:<18}{text}" for label, text in rows.items())
        return "\n".join([f"Summary of {self._elapsed_s:.1f} s of flight", *lines])

    def _readings(self) -> list[tuple[str, str]]:
        rows = [
            ("stars", f"{name}: {seen.matched} matched of {seen.stars}, field {seen.fov_deg:.4f}°")
            for name, seen in self.status.cameras.items()
        ]
        if self.status.reason:
            rows.append(("why", self.status.reason))
        rows += [("alarm", text) for text in self.status.alarms]
        if now := self._latest:
            sky = f"RA {now.ra_deg:9.5f}°  Dec {now.dec_deg:+9.5f}°  roll {now.roll_deg:8.4f}°"
            rows.append(("sky", sky))
            if now.az_deg is not None:
                rows.append(("horizon", f"az {now.az_deg:9.5f}°   el {now.el_deg:+9.5f}°"))
            sigma_arcsec = np.sqrt(now.cov_rad2[::4]) * erfa.DR2AS
            rows.append(("error", _by_axis(self.score.error_arcsec)))
            rows.append(("sigma", _by_axis(sigma_arcsec)))
        return rows

    def _since_start_s(self, t_ns: int) -> float:
        return (t_ns - self._scenario.start_ns) * 1e-9


def _by_axis(arcsec: Floats) -> str:
    return f"{arcsec[1]:5.2f}″ {arcsec[2]:5.2f}″ across the boresight, {arcsec[0]:5.2f}″ in roll"
