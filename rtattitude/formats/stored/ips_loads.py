"""Loads in the text form of Spacelab's Instrument Pointing System (NASA TM-100336, table VIII-1).

Its trackers 1, 2 and 3 are the config's cameras in order. Experiment 1 is the body, and the rest
are the config's instruments. What the form has no place for goes in lines that start with `!`.
"""

import logging
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from rtattitude.bus.operations import printable
from rtattitude.config.loads import VERSION, Load, Objective
from rtattitude.config.settings import Config
from rtattitude.config.toml_file import as_model
from rtattitude.errors import InputError
from rtattitude.geometry.angles import attitude_of, direction_of

# A tracker is told to search for this much less than a star's count rate (appendix B).
THRESHOLD = 2.55
_TRACKERS, _SLOTS, _MOST_OBJECTIVES, _MOST_EXPERIMENTS = 3, 7, 998, 5
_NO_STAR = 32_767
_MEMORANDUM = {"version": VERSION, "equinox": "B1950", "epoch_year": 1986.0}
_NOT_SCANNED = {"ROL": 0.0, "LGTH": 0.0, "RATE": 1e-6, "STEP": 0.0, "LINE": 0, "FRAME": 1}
_DEFINE = re.compile(r"^\s*DEFINE\s+OBJ\s*=\s*(\d{1,6})\s*$", re.MULTILINE | re.ASCII)
_ELEMENT = re.compile(r"\s*([A-Z][A-Z0-9_]*(?:\([\d, ]+\))?)\s*=\s*(\S*)\s*", re.ASCII)
_REMARK = re.compile(r"\s*!\s*(version|equinox|epoch_year|name|sigma_deg)\s*=\s*(.*?)\s*")
_MOST_DISCORD_DEG = 0.01

log = logging.getLogger(__name__)


def is_ips_text(text: str) -> bool:
    return bool(_DEFINE.search(text))


def as_text(load: Load, config: Config) -> str:
    if len(config.cameras) > _TRACKERS or len(load.objectives) > _MOST_OBJECTIVES:
        raise InputError(
            f"the IPS's text form holds {_TRACKERS} cameras and {_MOST_OBJECTIVES} objectives "
            "at most. Write a .toml load."
        )
    lines = [f"! {key} = {getattr(load, key)}" for key in _MEMORANDUM]
    lines.append("GENERATE FILE = OBJECT, FC = IPSFLI")
    for objective in load.objectives:
        lines += [f"DEFINE OBJ={objective.number}", f"! name = {printable(objective.name)}"]
        lines.append(f"! sigma_deg = {objective.sigma_deg}")
        lines += [f"{key:<18}= {_fortran(value)}" for key, value in _elements(objective, config)]
    return "\n".join([*lines, ""])


def parse(text: str, path: Path, config: Config) -> Load:
    head, *parts = _DEFINE.split(text)
    given = _remarks(head)
    if "equinox" not in given:
        log.warning("%s names no equinox, so it is taken as B1950, like the IPS's own", path)
    objectives = [
        _Elements(body, f"{path}, objective {number}").objective(int(number), config)
        for number, body in zip(parts[::2], parts[1::2], strict=True)
    ]
    return as_model(_MEMORANDUM | given | {"objectives": objectives}, Load, path)


def _elements(objective: Objective, config: Config) -> Iterator[tuple[str, float]]:
    experiment = [None, *config.instruments].index(objective.instrument) + 1
    if experiment > _MOST_EXPERIMENTS:
        raise InputError("the IPS's text form holds only the config's first four instruments")
    yield from {"ST_MODE": 1, "ST_IDOP_IDIN": int(objective.mode == "idop")}.items()
    yield from dict.fromkeys(("SO_MODE", "SO_ROLCTR_LOS", "EA_MODE", "EA_LMLVM"), 0).items()
    yield from {"OBJ_NO": objective.number, "EXP_NO": experiment}.items()
    angles = objective.ra_deg, objective.dec_deg, objective.roll_deg
    yield from ((f"ATT({k})", angle) for k, angle in enumerate((*angles, *angles, 0.0), 1))
    yield from ((f"SCAN_{key}", value) for key, value in _NOT_SCANNED.items())
    body = _body_attitude(angles, objective.instrument, config)
    for (row, column), value in np.ndenumerate(body.as_matrix().T):
        yield f"DCM_T_0_01({row + 1},{column + 1})", float(value)

    names: list[str | None] = [*config.cameras, *[None] * _TRACKERS][:_TRACKERS]
    trackers = [[star for star in objective.stars if star.camera == name] for name in names]
    trackers = [stars[:_SLOTS] for stars in trackers]
    yield from ((f"FHST_STARNO({k})", len(stars)) for k, stars in enumerate(trackers, 1))
    tables = {key: np.zeros((_TRACKERS, _SLOTS)) for key in ("STARRA", "STARDEC", "CR_CMD")}
    for tracker, (name, stars) in enumerate(zip(names, trackers, strict=True)):
        for slot, star in enumerate(stars):
            tables["STARRA"][tracker, slot] = math.radians(star.ra_deg)
            tables["STARDEC"][tracker, slot] = math.radians(star.dec_deg)
            tables["CR_CMD"][tracker, slot] = min((star.counts_s or 0.0) / THRESHOLD, _NO_STAR)
            if name and objective.mode == "osp-cal":
                camera = body * Rotation.from_quat(config.cameras[name].mount)
                x, y, z = camera.inv().apply(direction_of(star.ra_deg, star.dec_deg))
                tables["STARRA"][tracker, 2 + 2 * slot : 4 + 2 * slot] = np.arctan2([x, y], z)
        if not stars and objective.mode != "idop":
            tables["CR_CMD"][tracker, 0] = _NO_STAR
    for key, table in tables.items():
        for (tracker, slot), value in np.ndenumerate(table):
            yield (
                f"FHST_{key}({tracker + 1},{slot + 1})",
                round(value) if key == "CR_CMD" else float(value),
            )


def _body_attitude(angles: tuple[float, ...], instrument: str | None, config: Config) -> Rotation:
    return attitude_of(*angles) * Rotation.from_quat(config.frame(instrument).mount).inv()


def _fortran(value: float) -> str:
    """As I or E15.8."""
    if isinstance(value, int):
        return f" {value}"
    digits, exponent = f"{abs(value):.7e}".replace(".", "").split("e")
    return f"{'-' if value < 0 else ' '}0.{digits}E{int(exponent) + bool(value):+03d}"


def _remarks(text: str) -> dict[str, Any]:
    matches = filter(None, map(_REMARK.fullmatch, text.split("\n")))
    found: dict[str, Any] = {match[1]: match[2] for match in matches}
    for key, value in found.items():
        if key not in ("name", "equinox") and re.fullmatch(r"\d+(\.\d*)?", value, re.ASCII):
            found[key] = float(value) if "." in value else int(value[:9])
    return found


class _Elements:
    def __init__(self, body: str, place: str) -> None:
        self._place, self._remarks, self._values = place, _remarks(body), dict[str, str]()
        for line in body.split("\n"):
            if not line.strip() or line.lstrip().startswith("!"):
                continue
            if not (match := _ELEMENT.fullmatch(line)):
                raise InputError(f"{place}: {line.strip()!r:.60} is not ELEMENT = VALUE")
            self._values[match[1].replace(" ", "")] = match[2]

    def __getitem__(self, key: str) -> float:
        try:
            if math.isfinite(value := float(self._values.get(key, ""))):
                return value
        except ValueError:
            pass
        raise InputError(f"{self._place}: {key} is missing, or is not a number")

    def objective(self, number: int, config: Config) -> dict[str, Any]:
        if self["ST_MODE"] != 1:
            raise InputError(f"{self._place} is not stellar: only ST_MODE = 1 can be used")
        experiments = dict(enumerate([None, *config.instruments], 1))
        if self["EXP_NO"] not in experiments:
            raise InputError(f"{self._place}: the config has no instrument for that EXP_NO")
        instrument = experiments[int(self["EXP_NO"])]
        angles = tuple(self[f"ATT({k})"] for k in (1, 2, 3))
        matrix = [[self[f"DCM_T_0_01({row},{k})"] for k in (1, 2, 3)] for row in (1, 2, 3)]
        discord = abs(_body_attitude(angles, instrument, config).as_matrix().T - matrix).max()
        if math.degrees(discord) > _MOST_DISCORD_DEG:
            raise InputError(
                f"{self._place}: DCM_T_0_01 disagrees with ATT. Check their signs, and the "
                "instrument's mount in the config."
            )
        stars = [star for k in range(1, _TRACKERS + 1) for star in self._stars(k, config)]
        is_paired = any(self[f"FHST_STARNO({k})"] == 2 for k in range(1, _TRACKERS + 1))
        mode = "idop" if self["ST_IDOP_IDIN"] else "osp-cal" if is_paired else "idin"
        aim = dict(zip(("ra_deg", "dec_deg", "roll_deg"), angles, strict=True))
        rest = {"number": number, "mode": mode, "instrument": instrument, "stars": stars}
        return self._remarks | aim | rest

    def _stars(self, tracker: int, config: Config) -> Iterator[dict[str, Any]]:
        count = self[f"FHST_STARNO({tracker})"]
        if count not in range(_SLOTS + 1):
            raise InputError(f"{self._place}: FHST_STARNO({tracker}) must be from 0 to {_SLOTS}")
        if count and tracker > len(config.cameras):
            raise InputError(f"{self._place}: the config has no camera for tracker {tracker}")
        for slot in range(1, int(count) + 1):
            threshold = self[f"FHST_CR_CMD({tracker},{slot})"]
            yield {
                "camera": list(config.cameras)[tracker - 1],
                "ra_deg": math.degrees(self[f"FHST_STARRA({tracker},{slot})"]),
                "dec_deg": math.degrees(self[f"FHST_STARDEC({tracker},{slot})"]),
                "counts_s": threshold * THRESHOLD if 0 < threshold < _NO_STAR else None,
            }
