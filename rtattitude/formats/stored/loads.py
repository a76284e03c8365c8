"""A load on disk, in either form, and moved between equinoxes."""

from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from rtattitude.config.loads import Aim, Guide, Load, Objective
from rtattitude.config.settings import Config
from rtattitude.config.toml_file import parse_toml, read_text
from rtattitude.errors import InputError
from rtattitude.formats.stored import ips_loads
from rtattitude.geometry.angles import attitude_of, direction_of, ra_dec_deg, ra_dec_roll_deg
from rtattitude.sky.equinox import Equinox

_MOST_MB = 100


def read_load(path: Path, config: Config) -> Load:
    """By its content, whatever its name."""
    text = read_text(path, _MOST_MB)
    if ips_loads.is_ips_text(text):
        return ips_loads.parse(text, path, config)
    if "objectives" not in text:
        raise InputError(f"{path} is not a load, such as `rtattitude plan stars -o` writes")
    return parse_toml(text, Load, path)


def looks_like_a_load(path: Path) -> bool:
    text = read_text(path, _MOST_MB)
    return ips_loads.is_ips_text(text) or "rtattitude load" in text[:200]


def load_as_bytes(load: Load, suffix: str, config: Config) -> bytes:
    if suffix.lower() == ".txt":
        return ips_loads.as_text(load, config).encode(errors="replace")
    return tomli_w.dumps(load.model_dump(exclude_none=True)).encode(errors="replace")


def at_equinox(load: Load, equinox: Equinox) -> Load:
    own = Equinox.parse(load.equinox)
    if own == equinox:
        return load
    objectives = [_moved(each, own, equinox, load.epoch_year) for each in load.objectives]
    return load.model_copy(update={"equinox": str(equinox), "objectives": objectives})


def command_fields(path: Path, wanted: str | None, config: Config) -> dict[str, Any]:
    """Those of the `load` command, for the objective of this number or name."""
    load = read_load(path, config)
    chosen = [each for each in load.objectives if wanted in (None, str(each.number))]
    chosen = chosen or [
        each for each in load.objectives if each.name.casefold() == str(wanted).casefold()
    ]
    if len(chosen) != 1:
        listing = ", ".join(f"{each.number} {each.name!r}" for each in chosen or load.objectives)
        problem = "several objectives" if chosen else f"no objective {wanted!r:.60}"
        raise InputError(f"{path} has {problem}. Add objective=NUMBER, of {listing:.400}")
    objective = at_equinox(load.model_copy(update={"objectives": chosen}), Equinox()).objectives[0]
    if not objective.stars:
        raise InputError(f"{path}: objective {objective.number} has no guide stars")
    stars = [each.model_dump(include=set(Guide.model_fields)) for each in objective.stars]
    fields = objective.model_dump(include=set(Aim.model_fields))
    return fields | {"epoch_year": load.epoch_year, "stars": stars}


def _moved(objective: Objective, old: Equinox, new: Equinox, year: float) -> Objective:
    attitude = attitude_of(objective.ra_deg, objective.dec_deg, objective.roll_deg)
    angles = ra_dec_roll_deg(new.attitude_from_icrs(old.attitude_to_icrs(attitude, year), year))
    places = np.array([(each.ra_deg, each.dec_deg) for each in objective.stars]).reshape(-1, 2)
    moved = ra_dec_deg(new.from_icrs(old.to_icrs(direction_of(*places.T), year), year))
    stars = [
        star.model_copy(update={"ra_deg": ra_deg, "dec_deg": dec_deg})
        for star, (ra_deg, dec_deg) in zip(
            objective.stars, np.round(moved, 7).T.tolist(), strict=True
        )
    ]
    aim = dict(zip(("ra_deg", "dec_deg", "roll_deg"), np.round(angles, 7).tolist(), strict=True))
    return objective.model_copy(update=aim | {"stars": stars})
