"""What `plan flight` has found, as tables and charts."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from rtattitude.formats.report_page import ReportPage
from rtattitude.ground.plan.outputs import Outputs, Record, cell_text, print_json, print_table

_MOST_PLOTTED = 8


def put_out(records: Sequence[Record], outputs: Outputs, as_json: bool, in_full: bool) -> None:
    if outputs.csv:
        outputs.add_rows([row for each in records for row in _sample_rows(each)])
    if outputs.page:
        _draw(outputs.page, records)
    outputs.save()
    if as_json:
        print_json(records)
        return
    if in_full:
        print_table([row for each in records for row in _sample_rows(each)])
        print()
    print_table([row for each in records for row in _window_rows(each)])


def _sample_rows(record: Record) -> Iterator[Record]:
    for sample in record["samples"]:
        row = {"target": record["name"]}
        for key, value in sample.items():
            row |= {f"stars_{n}": c for n, c in value.items()} if key == "stars" else {key: value}
        yield row


def _window_rows(record: Record) -> Iterator[Record]:
    """A target that can never be observed gets a row that says why not."""
    for window in record["windows"]:
        yield {"target": record["name"], **window, "never": None}
    if not record["windows"]:
        blank = dict.fromkeys(("from", "to", "highest_el_deg", "roll_change_deg", "fewest_stars"))
        highest = max(record["samples"], key=lambda sample: sample["el_deg"])
        yield {"target": record["name"], **blank, "never": highest["reason"]}


def _draw(page: ReportPage, records: Sequence[Record]) -> None:
    for first in range(0, len(records), _MOST_PLOTTED):
        batch = records[first : first + _MOST_PLOTTED]
        page.section(f"Targets {first + 1} to {first + len(batch)}", "Bold where observable. UTC.")
        with page.plots("Elevation, roll and guide stars through the flight", 3, 1, 2.6) as panels:
            for record in batch:
                _draw_target(panels, record)
            for panel, label in zip(
                panels, ("elevation, °", "roll, °", "guide stars"), strict=True
            ):
                panel.set_ylabel(label)
            panels[0].set(ylim=(-10, 120), yticks=range(0, 91, 15))  # with room for the legend
        rows = [row for record in batch for row in _window_rows(record)]
        page.table([list(map(cell_text, row.values())) for row in rows], list(rows[0]))


def _draw_target(panels: list[Any], record: Record) -> None:
    samples, colour = record["samples"], None
    times = np.array([each["time"].removesuffix("Z") for each in samples], "datetime64[s]")
    series = [(each["el_deg"], each["roll_deg"], sum(each["stars"].values())) for each in samples]
    is_good = [each["observable"] for each in samples]
    for panel, values in zip(panels, np.transpose(series), strict=True):
        values[1:][(abs(np.diff(values)) > 180) & (panel is panels[1])] = np.nan  # where roll wraps
        colour = panel.plot(times, values, lw=0.5, color=colour)[0].get_color()
        label = f" {record['name']:.24}" if panel is panels[0] else None
        panel.plot(times, np.where(is_good, values, np.nan), lw=2.5, color=colour, label=label)
