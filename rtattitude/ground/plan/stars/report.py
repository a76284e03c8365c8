"""A pointing as a record for programs, and as tables for people."""

import math
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Any

import numpy as np

from rtattitude.bus.operations import printable
from rtattitude.geometry.angles import ra_dec_deg
from rtattitude.geometry.vector import ARCSEC
from rtattitude.ground.plan.outputs import Record, print_table, rounded
from rtattitude.ground.plan.stars.job import PlannedPointing
from rtattitude.ground.plan.stars.screening import Screen
from rtattitude.ground.plan.stars.selection import PredictedStar
from rtattitude.starid.direct import LEAST_LOG_ODDS

_KINDS = ("none", "single", "doublet", "triplet")
_MOST_LOG10_ODDS = 9.0
_SHOWN = ("name", "magnitude", "colour", "x_px", "y_px", "counts_s")


def record_of(number: int, pointing: PlannedPointing, screen: Screen, is_full: bool) -> Record:
    """Unless it `is_full`, it has the guide stars and not the dropped ones."""
    target, guided = pointing.target, pointing.cameras_guided
    lists = [(field.guides, field.dropped if is_full else []) for field in pointing.fields]
    stars = iter(_stars([each for both in lists for each in chain(*both)], screen))
    cameras = {
        field.guide_camera.name: {
            "guides": list(islice(stars, len(guides))),
            "dropped": list(islice(stars, len(dropped))),
            "fainter": field.unlisted,
        }
        for field, (guides, dropped) in zip(pointing.fields, lists, strict=True)
    }
    return {
        "number": number,
        "name": target.name,
        "ra_deg": round(target.ra_deg, 6),
        "dec_deg": round(target.dec_deg, 6),
        "roll_deg": round(pointing.roll_deg, 6),
        "mode": pointing.mode.value,
        "band": screen.almanac.band,
        "kind": _KINDS[guided] if guided < len(_KINDS) else f"{guided} cameras",
        "acquires": bool(pointing.log_odds > LEAST_LOG_ODDS),
        "log10_odds": rounded(min(float(pointing.log_odds) / math.log(10), _MOST_LOG10_ODDS), 1),
        "cameras": cameras,
        "rolls": [window._asdict() for window in pointing.windows],
    }


def summary_of(record: Record) -> Record:
    keys = ("number", "name", "ra_deg", "dec_deg", "roll_deg", "kind", "acquires")
    counts = {f"{name} stars": len(each["guides"]) for name, each in record["cameras"].items()}
    return {key: record[key] for key in keys} | counts


def star_rows(record: Record) -> Iterator[Record]:
    about = {"number": record["number"], "target": record["name"], "roll_deg": record["roll_deg"]}
    for camera, each in record["cameras"].items():
        for star in (*each["guides"], *each["dropped"]):
            yield about | {"camera": camera, "is_guide": star["reason"] is None} | star


def star_table(camera: Record) -> list[Record]:
    return [
        {key: star[key] for key in _SHOWN} | {"use": star["why"] or "guide"}
        for star in (*camera["guides"], *camera["dropped"])
        if star["reason"] != "too_faint"
    ]


def headline(record: Record) -> str:
    place = (
        f"RA {record['ra_deg']:.5f}°, Dec {record['dec_deg']:+.5f}°, roll {record['roll_deg']:g}°"
    )
    kind = "no guide stars" if record["kind"] == "none" else record["kind"]
    lock = "A load should lock on." if record["acquires"] else "A load is too weak to lock on."
    return f"{place}. {record['mode'].upper()}, in {record['band']}: {kind}. {lock}"


def roll_lines(record: Record) -> Iterator[str]:
    spans: dict[str, list[str]] = {}
    for window in sorted(record["rolls"], key=lambda each: -len(each["cameras"])):
        first, last = window["from_deg"], window["to_deg"]
        span = f"{first:g}" if first == last else f"{first:g} to {last:g}"
        spans.setdefault(" + ".join(window["cameras"]), []).append(span)
    return (f"Rolls with guides in {names}: {', '.join(each)}" for names, each in spans.items())


def print_in_full(records: Sequence[Record]) -> None:
    for record in records:
        print(printable(f"{record['number']}  {record['name']}"))
        print(headline(record))
        for name, camera in record["cameras"].items():
            print(f"\ncameras.{name}")
            print_table(star_table(camera))
            faint = camera["fainter"] + sum(s["reason"] == "too_faint" for s in camera["dropped"])
            print(f"Too faint: {faint} stars")
        print("", *roll_lines(record), "", sep="\n")


def _stars(sightings: Sequence[PredictedStar], screen: Screen) -> list[Record]:
    if not sightings:
        return []
    almanac, stars = screen.almanac, [each.star for each in sightings]
    ra_deg, dec_deg = ra_dec_deg(almanac.directions[stars])
    _, x_px, y_px, counts_s, *_ = zip(*sightings, strict=True)
    numbers: dict[str, tuple[Any, int]] = {
        "ra_deg": (ra_deg, 6),
        "dec_deg": (dec_deg, 6),
        "magnitude": (almanac.magnitude[stars], 2),
        "colour": (almanac.colour[stars], 2),
        "temperature_k": (almanac.temperature_k[stars], -1),
        "variability_mag": (almanac.variability_mag[stars], 3),
        "position_error_arcsec": (almanac.place_sigma_rad[stars] / ARCSEC, 3),
        "x_px": (x_px, 2),
        "y_px": (y_px, 2),
        "counts_s": (counts_s, 1),
    }
    table = np.array([np.round(values, digits) for values, digits in numbers.values()]).T + 0.0
    rows = np.where(np.isnan(table), np.array(None), table).tolist()
    return [
        {
            "name": almanac.name(star),
            **dict(zip(numbers, row, strict=True)),
            "reason": fault.name.lower() if fault else None,
            "why": screen.explain(star, fault, rival) if fault else None,
        }
        for (star, *_, fault, rival), row in zip(sightings, rows, strict=True)
    ]
