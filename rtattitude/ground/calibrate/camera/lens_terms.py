"""The parameters that a lens fit may have, with what is to be expected of each."""

from enum import StrEnum
from itertools import combinations_with_replacement
from typing import NamedTuple


class LensModel(StrEnum):
    BROWN = "brown"
    HERSCHEL = "herschel"
    CHANDRA = "chandra"


class Term(NamedTuple):
    name: str
    group: str  # those of one group are taken to be of one size, which the data sets
    sigma: float  # the most that it is expected to be


def terms_of(model: LensModel, has_temperatures: bool) -> list[Term]:
    """None of them is a shift or turn of the image, or its scale: the pose has those."""
    thermal = [Term("thermal", "temperature", 1e-3)] * has_temperatures
    linear = [Term(name, "linear", 2e-3) for name in ("aspect", "skew")]
    if model is LensModel.BROWN:
        radial = [Term(f"radial_{k}", f"radial {k}", 0.04 / 2**k) for k in (1, 2, 3)]
        tangential = [Term(f"tangential_{axis}", "tangential", 2e-3) for axis in "xy"]
        return [*radial, *tangential, *linear, *thermal]
    if model is LensModel.HERSCHEL:
        # Equation 2 of Stephenson (2016). Each axis's radial terms are the shared ones and a rest.
        radial = [Term(f"radial_{k}", f"radial {k}", 0.04 / 2**k) for k in (1, 2)]
        unequal = [Term(name, "unequal axes", 2e-3) for name in ("dy_yr", "dy_yrr")]
        return [*radial, *unequal, *_monomials("xy", 2), *linear, *thermal]
    # The cubic in row, column and temperature of `aca_corr_centr`, likewise.
    letters = "xyt" if has_temperatures else "xy"
    repeated = ("dx_xxx", "dx_xt", "dy_xt", "dy_xtt")
    rest = [
        each for order in (2, 3) for each in _monomials(letters, order) if each.name not in repeated
    ]
    return [Term("radial_1", "radial 1", 0.02), *rest, *linear, *thermal]


def _monomials(letters: str, order: int) -> list[Term]:
    products = ["".join(each) for each in combinations_with_replacement(letters, order)]
    return [
        Term(f"d{axis}_{product}", f"order {order}" + " in temperature" * ("t" in product), 2e-3)
        for axis in "xy"
        for product in products
        if set(product) != {"t"}
    ]
