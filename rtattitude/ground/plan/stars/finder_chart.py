"""A pointing's fields as the cameras will see them."""

from typing import Any

import numpy as np

from rtattitude.formats.report_page import ReportPage
from rtattitude.geometry.angles import attitude_of
from rtattitude.ground.plan.outputs import Record, cell_text
from rtattitude.ground.plan.stars.report import headline, roll_lines, star_table
from rtattitude.ground.plan.stars.sweep import GuideCamera

_ACROSS = 3
_GUIDE, _DROPPED = "#13795b", "#b3261e"
_MOST_ROWS, _MOST_DRAWN = 25, 200
_KEY = "Guides are ringed, the brightest flawed stars are boxed, and a cross marks the target."


def draw_finder(page: ReportPage, record: Record, guide_cameras: list[GuideCamera]) -> None:
    page.section(f"{record['number']}  {record['name']}", f"{headline(record)} {_KEY}")
    rows, columns = -(-len(guide_cameras) // _ACROSS), min(len(guide_cameras), _ACROSS)
    height_in = 7.5 / columns + 1.1
    with page.plots(
        "The stars in each camera", rows, columns, height_in, are_alike=False
    ) as panels:
        for panel, guide_camera in zip(panels, guide_cameras, strict=False):
            _draw_field(panel, record, guide_camera)
        for panel in panels[len(guide_cameras) :]:
            panel.set_visible(False)
    table = [
        {"camera": name} | row
        for name, camera in record["cameras"].items()
        for row in star_table(camera)[:_MOST_ROWS]
    ]
    if table:
        page.table([list(map(cell_text, row.values())) for row in table], list(table[0]))
    page.table([line] for line in roll_lines(record))


def _draw_field(panel: Any, record: Record, guide_camera: GuideCamera) -> None:
    camera, (width_px, height_px) = record["cameras"][guide_camera.name], guide_camera.lens[:2]
    stars = [*camera["guides"], *camera["dropped"][:_MOST_DRAWN]]
    x, y, magnitude = (np.array([s[key] for s in stars]) for key in ("x_px", "y_px", "magnitude"))
    panel.scatter(
        x,
        y,
        s=(magnitude.max(initial=0) + 1 - magnitude).clip(1, 8) ** 2 * 1.2,
        c="black",
        linewidths=0,
    )
    is_guide = np.array([s["reason"] is None for s in stars], bool)
    is_flawed = np.array([s["reason"] not in (None, "too_faint", "surplus") for s in stars], bool)
    is_flawed[_MOST_ROWS:] = False
    for chosen, marker, colour in ((is_guide, "o", _GUIDE), (is_flawed, "s", _DROPPED)):
        style = {"facecolors": "none", "edgecolors": colour, "linewidths": 0.8}
        panel.scatter(x[chosen], y[chosen], s=130, marker=marker, **style)
    for star in camera["guides"]:
        place = star["x_px"], star["y_px"]
        name = star["name"] if len(star["name"]) < 12 else f"…{star['name'][-6:]}"
        side = "right" if place[0] > 0.7 * width_px else "left"
        shift = (-8 if side == "right" else 8, -3)
        text = {"fontsize": 7, "color": _GUIDE, "ha": side, "textcoords": "offset points"}
        panel.annotate(name, place, shift, **text)

    target_px = np.ravel(guide_camera.pixels(guide_camera.camera_from_aim[:, :1]))
    panel.plot(*target_px, "+", color="#1f5fbf", markersize=14)
    _draw_compass(panel, record, guide_camera)
    panel.set(
        xlim=(-0.5, width_px - 0.5), ylim=(height_px - 0.5, -0.5), box_aspect=height_px / width_px
    )
    panel.set_title(guide_camera.name, parse_math=False)


def _draw_compass(panel: Any, record: Record, guide_camera: GuideCamera) -> None:
    aim = attitude_of(record["ra_deg"], record["dec_deg"], record["roll_deg"])
    x, y, _ = guide_camera.camera_from_aim @ aim.inv().apply([0.0, 0.0, 1.0])
    north = np.array([x, y]) / max(np.hypot(x, y), 1e-12)
    origin, length_px = 0.16 * np.array(guide_camera.lens[:2]), 0.12 * min(guide_camera.lens[:2])
    for label, step in (("N", north), ("E", np.array([north[1], -north[0]]))):
        tip = origin + length_px * step * (guide_camera.lens.parity, 1.0)
        line = {"arrowstyle": "-", "color": "grey", "shrinkA": 0, "shrinkB": 0}
        panel.annotate(label, origin, tip, arrowprops=line, color="grey", ha="center", va="center")
