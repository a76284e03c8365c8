"""The defects of coarse sensors, and their part of the page. They have no share in the budget."""

import math
from collections.abc import Iterator

import numpy as np

from rtattitude.formats.report_page import DOTS, ReportPage, TimeAxis
from rtattitude.ground.diagnose.defects import CLEAR_SIGMAS, LEAST_REJECTED, Finding
from rtattitude.ground.diagnose.survey import CoarseSurvey
from rtattitude.mekf.layout import MOUNT, TIME_OFFSET
from rtattitude.mekf.state import State
from rtattitude.navigation.outcome import Verdict
from rtattitude.service.estimator.calibration import aiding_estimate

_SURPRISE_SIGMAS = 3.0  # of the config's prior
_ROWS = "level", "upward", "along"


def coarse_defects(surveys: list[CoarseSurvey]) -> list[Finding]:
    found = [finding for each in surveys for finding in _of_sensor(each)]
    return list({(each.name, each.sensor): each for each in found}.values())  # a joint is told once


def _of_sensor(each: CoarseSurvey) -> Iterator[Finding]:
    gated, judged = (
        each.verdicts[Verdict.GATED],
        each.verdicts.total() - each.verdicts[Verdict.DARK],
    )
    if gated > LEAST_REJECTED * judged:
        rows = each.innovations.rows
        left_out = rows["residual_rad"][~rows["is_fused"]] if rows else np.empty((0, 3))
        sizes_rad = np.sqrt(np.nansum(left_out**2, axis=1))
        off_deg = math.degrees(np.median(sizes_rad)) if len(left_out) else 0.0
        what = f"a disagreement of {off_deg:.2g}° for {gated / judged * 100:.0f} % of the time"
        cure = "look for a wrong or loose mount, a magnet or a motor, glints or multipath"
        yield Finding(
            "coarse_disagreement",
            each.name,
            {"lost": gated / judged, "off_deg": off_deg},
            what,
            cure,
            0.0,
        )
    if each.state:
        yield from _miscalibrations(each, each.state)


def _miscalibrations(each: CoarseSurvey, state: State) -> Iterator[Finding]:
    """What is far beyond the config's priors, and so spoils the attitude until it is learned."""
    sensor, (local,) = each.sensor, state.local(each.sensor.rank)
    found = aiding_estimate(sensor, sensor.settings, state).model_dump()
    blocks = [block for block in sensor.blocks for _ in range(block.size)]
    errors, sigmas = (
        part[MOUNT:][: len(blocks)]
        for part in (abs(local["mean"]), np.sqrt(abs(local["covariance"].diagonal())))
    )
    clear = {
        block.name
        for block, error, sigma in zip(blocks, errors, sigmas, strict=True)
        if error > max(CLEAR_SIGMAS * sigma, _SURPRISE_SIGMAS * block.prior_sigma)
    }
    if "mount" in clear:
        off_deg = math.degrees(math.hypot(*local["mean"][MOUNT:TIME_OFFSET]))
        cure = f"set mount = {np.round(found['mount'], 5).tolist()}"
        yield Finding(
            "coarse_mount",
            each.name,
            {"off_deg": off_deg, "mount": found["mount"]},
            f"a mount that is {off_deg:.2g}° off",
            cure,
            0.0,
        )
    if clear & {"hard_iron", "soft_iron"}:
        sizes = {key: found[key] for key in ("hard_iron_nt", "soft_iron")}
        what = (
            f"iron that the config lacks: the hard is {math.hypot(*found['hard_iron_nt']):.0f} nT"
        )
        yield Finding(
            "iron", each.name, sizes, what, "run `rtattitude calibrate magnetometer`", 0.0
        )
    if "delay" in clear:
        offset_s = found["time_offset_s"]
        what, cure = (
            f"a time offset of {offset_s * 1e3:+.3g} ms",
            f"set time_offset_s = {offset_s:.3f}",
        )
        yield Finding(
            "time_offset",
            each.name,
            {"offset_s": offset_s, "sigma_s": found["time_offset_sigma_s"]},
            what,
            cure,
            0.0,
        )
    if "joint_zero" in clear:
        zero_deg = sensor.describe_joint(state)["zero_deg"]
        what, cure = (
            f"an encoder whose zero is at {zero_deg:+.2f}°",
            f"set zero_deg = {zero_deg:.2f}",
        )
        yield Finding(
            "joint_zero", f"joints.{sensor.joint.name}", {"zero_deg": zero_deg}, what, cure, 0.0
        )


def draw_coarse(page: ReportPage, each: CoarseSurvey, time: TimeAxis) -> None:
    rows = each.innovations.rows
    counts = ", ".join(f"{count} {kind.value}" for kind, count in each.verdicts.items() if count)
    page.section(
        f"{each.name}: innovations",
        f"Each window less the filter's prediction, with 2 sigma. Of its windows: {counts}.",
    )
    t, is_fused = time(rows["t_ns"]), rows["is_fused"]
    used = np.flatnonzero(~np.isnan(rows["sigma_rad"]).all(axis=0))
    with page.plots(f"The innovations of {each.name}", len(used), height_in=1.3) as panels:
        for row, panel in zip(used, panels, strict=True):
            values, bound = np.degrees(
                [rows["residual_rad"][:, row], 2 * rows["sigma_rad"][:, row]]
            )
            reach = 3 * np.nanquantile(bound, 0.9)
            panel.fill_between(t, -bound, bound, alpha=0.25, linewidth=0)
            panel.plot(t[is_fused], values[is_fused], **DOTS)
            panel.plot(
                t[~is_fused],
                values[~is_fused].clip(-0.95 * reach, 0.95 * reach),
                "x",
                color="tab:red",
            )
            panel.set(ylabel=f"{_ROWS[row]}, °", ylim=(-reach, reach))
        panels[-1].set(xlabel=time.label)
