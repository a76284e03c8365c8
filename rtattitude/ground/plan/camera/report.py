"""What `plan camera` has found, as tables and charts."""

import numpy as np

from rtattitude.formats.report_page import ReportPage
from rtattitude.ground.plan.outputs import (
    Outputs,
    Record,
    cell_text,
    print_json,
    print_pairs,
    print_table,
)

_PANELS = {
    "limiting G": ("limiting_mag",),
    "% of the sky": ("blind_percent", "tracking_percent"),
    "arcsec": ("frame_across_arcsec", "frame_roll_arcsec", "across_arcsec", "roll_arcsec"),
}
_SWEPT = ("exposure_s", "streak_px", "limiting_mag", "stars", "blind_percent", "tracking_percent")


def put_out(record: Record, outputs: Outputs, as_json: bool) -> None:
    figures = {key: value for key, value in record.items() if not isinstance(value, list)}
    outputs.add_rows(record["exposures"])
    if outputs.page:
        outputs.page.section("The camera", " ".join(record["notes"]))
        outputs.page.table((key, cell_text(value)) for key, value in figures.items())
        _draw(outputs.page, record)
    outputs.save()
    if as_json:
        print_json([record])
        return
    print_pairs(figures)
    print("", *record["notes"], sep="\n")
    prefix = "" if any(row["across_arcsec"] for row in record["exposures"]) else "frame_"
    keys = (*_SWEPT, f"{prefix}across_arcsec", f"{prefix}roll_arcsec")
    print_table([{key: row[key] for key in keys} for row in record["exposures"]])


def _draw(page: ReportPage, record: Record) -> None:
    if not (rows := record["exposures"]):
        return
    page.section("By exposure", "The dashed line marks the best.")
    with page.plots("Limit, coverage and accuracy by exposure", len(_PANELS), 1, 2.4) as panels:
        for panel, (label, keys) in zip(panels, _PANELS.items(), strict=True):
            for key in keys:
                values = np.array([row[key] for row in rows], np.float64)
                if np.isfinite(values).any():
                    panel.plot([row["exposure_s"] for row in rows], values, ".-", label=key)
                    panel.set(yscale="log" if label == "arcsec" else "linear")
            if label == "% of the sky":
                panel.set_yticks(range(0, 101, 25))
            panel.axvline(record["best_exposure_s"], color="grey", linestyle="--")
            panel.set(xscale="log", ylabel=label, ymargin=0.3)
        panels[-1].set_xlabel("exposure, s")
