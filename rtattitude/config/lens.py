"""A camera's `lens` table, which `calibrate camera` fills in. See docs/calibration.md."""

from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from rtattitude.config.toml_file import Table
from rtattitude.config.values import Number, Positive
from rtattitude.geometry.distortion import term_table


def _term(name: str) -> str:
    term_table(name)
    return name


_Shift = Annotated[Number, Field(ge=-10, le=10)]
_Share = Annotated[Number, Field(ge=-0.5, le=0.5)]
_Phases = tuple[_Shift, _Shift, _Shift, _Shift]
_Transfers = tuple[_Shift, _Shift]
_Map = Annotated[list[Annotated[list[_Shift], Field(min_length=2)]], Field(min_length=2)]


class LensSettings(Table):
    principal_point_px: tuple[Number, Number]
    terms: dict[Annotated[str, AfterValidator(_term)], _Share] = {}
    temperatures_c: tuple[Number, Number] | None = None
    phase_px: tuple[_Phases, _Phases] = ((0.0,) * 4, (0.0,) * 4)
    transfer_px: tuple[_Transfers, _Transfers] = ((0.0, 0.0), (0.0, 0.0))
    transfer_flux: Positive = 1.0
    colour: Annotated[Number, Field(ge=-0.01, le=0.01)] = 0.0
    map_px: tuple[_Map, _Map] = ([[0.0, 0.0], [0.0, 0.0]], [[0.0, 0.0], [0.0, 0.0]])

    @model_validator(mode="after")
    def _is_well_formed(self) -> Self:
        across, down = self.map_px
        if len(across) != len(down) or len({len(row) for row in across + down}) > 1:
            raise ValueError("map_px must be two tables of one shape")
        if self.temperatures_c and self.temperatures_c[0] > self.temperatures_c[1]:
            raise ValueError("temperatures_c must be the lowest, and then the highest")
        return self
