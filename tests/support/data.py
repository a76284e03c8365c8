"""The real frames and captures, read in place. docs/testing.md says where to get them."""

import json
import os
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

ROOT = Path(__file__).parents[2]
DATA = Path(os.environ.get("RTATTITUDE_TEST_DATA", ROOT / "../shared/data")).resolve()


def attitude(ra_deg, dec_deg, roll_deg):
    """Body to ICRS, by the documented convention."""
    return Rotation.from_euler("ZYX", np.transpose([ra_deg, -dec_deg, roll_deg]), degrees=True)


@dataclass(frozen=True)
class RealFrame:
    path: Path
    width_px: int
    height_px: int
    truth: dict | None
    no_stars: bool
    t_rel_s: float | None

    def is_solved_right(self, q, mirrored=False):
        """The centre within 2 px (4 px beyond 40°), and the rotation about it within 0.2°."""
        truth = self.truth
        wanted = attitude(truth["ra_deg"], truth["dec_deg"], truth["roll_deg"])
        roll, *across = (wanted.inv() * Rotation.from_quat(q)).as_rotvec()
        focal_px = self.width_px / 2 / np.tan(np.radians(truth["fov_deg"]) / 2)
        near = np.hypot(*across) * focal_px < (4 if truth["fov_deg"] > 40 else 2)
        return near and abs(np.degrees(roll)) < 0.2 and mirrored == truth["mirrored"]


def real_frames(folder):
    return [
        RealFrame(
            folder / entry["file"],
            entry["width_px"],
            entry["height_px"],
            entry.get("truth"),
            entry["no_stars"],
            entry.get("t_rel_s"),
        )
        for entry in json.loads((folder / "truth.json").read_text())
    ]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
