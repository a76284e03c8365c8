"""`plan stars`: from targets to pointings, each with its roll and its guide stars."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rtattitude.config import loads
from rtattitude.config.loads import Load
from rtattitude.config.settings import Config
from rtattitude.config.toml_file import as_model
from rtattitude.formats.tables.target_list import Target
from rtattitude.geometry.angles import ra_dec_deg, wrapped_deg
from rtattitude.ground.plan.rig import guide_cameras_of, screen_of
from rtattitude.ground.plan.stars import gyro_cal
from rtattitude.ground.plan.stars.prospects import expected_log_odds
from rtattitude.ground.plan.stars.screening import Rejection
from rtattitude.ground.plan.stars.selection import Field, GuideMode, RollWindow, Survey

_CIRCUITS = 3


class PlannedPointing(NamedTuple):
    target: Target
    mode: GuideMode
    roll_deg: float
    fields: list[Field]
    windows: list[RollWindow]
    log_odds: float  # that its load is expected to reach

    @property
    def cameras_guided(self) -> int:
        return sum(bool(field.guides) for field in self.fields)


class Planner:
    def __init__(self, config: Config, date: datetime, instrument: str | None = None) -> None:
        self.config, self.instrument = config, instrument
        self.guide_cameras = guide_cameras_of(config, instrument)
        self.screen = screen_of(config, date)
        self.almanac = self.screen.almanac

    def survey(self, target: Target, mode: GuideMode) -> Survey:
        return Survey(self.screen, self.guide_cameras, mode, target.ra_deg, target.dec_deg)

    def point(self, target: Target, mode: GuideMode) -> PlannedPointing:
        """At the target's own roll, or else at the best."""
        survey = self.survey(target, mode)
        roll_deg = survey.best_roll_deg() if target.roll_deg is None else target.roll_deg
        roll_deg = roll_deg if abs(roll_deg) <= 180 else float(wrapped_deg(roll_deg))
        fields = [ring.field(roll_deg) for ring in survey.rings]
        log_odds = expected_log_odds(self.screen, fields, target.ra_deg, target.dec_deg, roll_deg)
        return PlannedPointing(target, mode, roll_deg, fields, list(survey.windows()), log_odds)

    def bright_targets(self) -> list[Target]:
        """The whole sky's stars that are bright and lonely enough to start from."""
        almanac = self.almanac
        stars = np.arange(almanac.count_to(self.screen.rules.initial_magnitudes[1]))
        stars = stars[self.screen.initial_on_axis(stars).faults == Rejection.NONE]
        places = np.transpose(ra_dec_deg(almanac.directions[stars])).tolist()
        return [Target(almanac.name(k), *place) for k, place in zip(stars, places, strict=True)]

    def whole_sky(self, mode: GuideMode) -> Iterator[PlannedPointing]:
        """Those of them that give a doublet; or for an OSP-CAL, a pair in every camera."""
        least = (
            len(self.guide_cameras)
            if mode is GuideMode.OSP_CAL
            else min(len(self.guide_cameras), 2)
        )
        pointings = (self.point(target, mode) for target in self.bright_targets())
        return (each for each in pointings if each.cameras_guided >= least)

    def gyro_circuits(self, targets: Sequence[Target]) -> Iterator[PlannedPointing]:
        """Four pointings for each of the best few. They pass IDIN's rules, and load as IDOP."""
        least = min(len(self.guide_cameras), 2)
        anchors = [
            gyro_cal.Anchor(*each[1:3], self.survey(each, GuideMode.IDIN).cameras_guided >= least)
            for each in targets
        ]
        slew_deg = 2 * self.config.plan.gimbal.cone_deg
        for number, circuit in enumerate(gyro_cal.circuits(anchors, slew_deg)[:_CIRCUITS], 1):
            for leg, anchor, roll in zip("abcd", circuit.anchors, circuit.rolls_deg, strict=True):
                target = targets[anchor]
                target = target._replace(name=f"{target.name} ({number}{leg})", roll_deg=roll)
                yield self.point(target, GuideMode.IDIN)._replace(mode=GuideMode.IDOP)

    def load_of(self, pointings: Sequence[PlannedPointing]) -> Load:
        objectives = [
            {
                "number": number,
                "name": each.target.name,
                "mode": each.mode.value,
                "instrument": self.instrument,
                "ra_deg": round(each.target.ra_deg, 7),
                "dec_deg": round(each.target.dec_deg, 7),
                "roll_deg": each.roll_deg,
                "sigma_deg": self.config.plan.pointing_sigma_deg,
                "stars": [star for field in each.fields for star in self._stored(field)],
            }
            for number, each in enumerate(pointings, 1)
        ]
        fields = {"version": loads.VERSION, "epoch_year": self.almanac.year}
        return as_model(fields | {"objectives": objectives}, Load, Path("the load"))

    def _stored(self, field: Field) -> Iterator[dict[str, object]]:
        almanac = self.almanac
        places = ra_dec_deg(almanac.directions[[each.star for each in field.guides]])
        for each, (ra_deg, dec_deg) in zip(
            field.guides, np.round(places, 7).T.tolist(), strict=True
        ):
            yield {
                "camera": field.guide_camera.name,
                "name": almanac.name(each.star),
                "ra_deg": ra_deg,
                "dec_deg": dec_deg,
                "magnitude": round(almanac.magnitude.item(each.star), 2),
                "x_px": round(each.x_px, 2),
                "y_px": round(each.y_px, 2),
                "counts_s": float(f"{each.counts_s:.4g}") if each.counts_s > 0 else None,
            }
