"""Fits a lens to named stars in many frames, each with an attitude of its own."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls
from scipy.spatial.transform import Rotation

from rtattitude.arrays import Array, Floats, Ints
from rtattitude.geometry.camera import Lens
from rtattitude.geometry.distortion import PHASE_TERMS, TRANSFER_TERMS, Distortion, term_table
from rtattitude.ground.calibrate import least_squares
from rtattitude.ground.calibrate.camera.lens_terms import Term

# Stars are in order of their frames, which are numbered from 0 with none left out.
SEEN = np.dtype(
    [
        ("frame", "i8"),
        ("star", "i8"),  # in the chart
        ("direction", "f8", 3),  # apparent, in ICRS axes
        ("place_px", "f8", 2),
        ("flux", "f8"),
        ("variance_px2", "f8"),  # the centroid's, as stated
        ("catalogue_px2", "f8"),
        ("colour", "f8"),
        ("magnitude", "f8"),
        ("temperature_c", "f8"),
    ]
)
# A frame's own parameters. After its turn come what the air and the day do: a change of scale,
# two shears, and a shift in proportion to colour. These are their groups and widest priors.
_OWN_GROUPS = np.array([0, 0, 0, 1, 2, 2, 3, 3])
_OWN_SIGMAS = np.array([1.0, 1.0, 1.0, 3e-3, 1e-3, 1e-3, 2e-5, 2e-5])
_TURN, _SCALE = slice(3), 3
_MAP_COLUMNS = 9
_STUDENT_FREEDOM, _OUTLIER_CHI2 = 6.0, 40.0
_PASSES = 6


class Parameter(NamedTuple):
    name: str
    group: str  # or "", if its prior is never narrowed
    sigma: float


class Recipe(NamedTuple):
    terms: Sequence[Term]
    has_principal_point: bool = False
    has_extras: bool = False  # pixel phase, charge transfer, colour and the map


@dataclass(frozen=True)
class LensFit:
    distortion: Distortion
    colour: float  # the share by which the scale grows for each magnitude of BP - RP
    parameters: list[Parameter]
    values: Floats  # of those: departures from the lens that it began with
    sigmas: Floats  # under the widest priors
    attitudes: Rotation  # ICRS from camera, by frame
    residuals_px: Floats  # measured less predicted
    variances_px2: Floats  # of each star, as the residuals show them
    is_kept: Array
    scale_scatter: float  # from frame to frame


def fit_lens(seen: Array, attitudes: Rotation, lens: Lens, recipe: Recipe) -> LensFit:
    """By Gauss–Newton steps, with Student's t for the stars' errors. `lens` is the first guess."""
    plan = _Plan(seen, lens, recipe)
    sigmas = np.array([each.sigma for each in plan.parameters])
    names = ["", *dict.fromkeys(each.group for each in plan.parameters if each.group)]
    groups = np.array([names.index(each.group) for each in plan.parameters]), _OWN_GROUPS
    widths = np.ones(len(sigmas)), np.ones(len(_OWN_SIGMAS))
    values, variances = np.zeros(len(sigmas)), seen["variance_px2"] + seen["catalogue_px2"] + 0.3**2
    weights = 1 / variances
    for number in range(_PASSES):
        jacobian, own = plan.jacobian(values) * sigmas, plan.own_jacobian(values) * _OWN_SIGMAS
        wanted = plan.residuals_px(values, attitudes) + jacobian @ (values / sigmas)
        normal = _normal(seen["frame"], jacobian, own, wanted, weights)
        if number:
            widths = least_squares.likeliest_widths(normal, groups, widths)
        found = least_squares.solve(normal, *widths)
        values = found.shared * sigmas
        attitudes = attitudes * Rotation.from_rotvec(found.own[:, _TURN])
        residuals = (
            wanted
            - jacobian @ found.shared
            - np.einsum("nij,nj->ni", own, found.own[seen["frame"]])
        )
        variances, weights = _weighed(seen, residuals, variances, 3 * len(attitudes))

    distortion, colour = plan.model(values)
    return LensFit(
        distortion=_with_best_k1(distortion),
        colour=colour,
        parameters=plan.parameters,
        values=values,
        sigmas=sigmas
        * _sandwich_factors(seen, normal, widths[1], jacobian, own, residuals * weights[:, None]),
        attitudes=attitudes,
        residuals_px=-residuals,
        variances_px2=variances,
        is_kept=weights > 0,
        scale_scatter=float(widths[1][_SCALE] * _OWN_SIGMAS[_SCALE]),
    )


def residuals_of_frame(seen: Array, attitude: Rotation, fit: LensFit, weights: Floats) -> Floats:
    """In pixels, once its attitude and scale are fitted, as they are in flight."""
    tangents = fit.distortion.tangents(seen["place_px"], seen["flux"], seen["temperature_c"])
    lens, scale = fit.distortion.lens, 1 + fit.colour * seen["colour"][:, None]
    for _ in range(3):
        predicted = _tangents(attitude.inv().apply(seen["direction"]), lens)
        jacobian = _pose_jacobian(predicted, lens)
        residuals, roots = tangents - predicted * scale, np.sqrt(weights)[:, None]
        step = np.linalg.lstsq(
            (jacobian * roots[..., None]).reshape(-1, 4), (residuals * roots).ravel()
        )[0]
        attitude, scale = attitude * Rotation.from_rotvec(step[_TURN]), scale * (1 + step[_SCALE])
    return (residuals - jacobian @ step) * lens.focal_px


class _Plan:
    """Between a vector of parameters and a `Distortion`."""

    def __init__(self, seen: Array, lens: Lens, recipe: Recipe) -> None:
        self._seen, self._lens, self._recipe = seen, lens._replace(k1=0.0), recipe
        known_c = seen["temperature_c"][np.isfinite(seen["temperature_c"])]
        is_thermal = any(term_table(each.name)[..., 1:].any() for each in recipe.terms)
        rows = max(round((_MAP_COLUMNS - 1) * lens.height_px / lens.width_px), 1) + 1
        self._start = Distortion(
            self._lens,
            ((lens.width_px - 1) / 2, (lens.height_px - 1) / 2),
            temperatures_c=(float(known_c.min()), float(known_c.max())) if is_thermal else None,
            map_px=np.zeros((2, min(rows, 2 * _MAP_COLUMNS), _MAP_COLUMNS)),
            transfer_flux=max(float(np.median(seen["flux"])), 1e-30),
        )
        self.parameters = list(self._parameters())

    def model(self, values: Floats) -> tuple[Distortion, float]:
        start, recipe, rest = self._start, self._recipe, iter(values.tolist())

        def taken(like: Floats) -> Floats:
            return np.fromiter(rest, float, like.size).reshape(like.shape)

        lens = self._lens._replace(focal_px=self._lens.focal_px * math.exp(next(rest)))
        x, y = start.centre_px + (taken(start.centre_px) if recipe.has_principal_point else 0.0)
        terms = {each.name: next(rest) for each in recipe.terms}
        found = replace(start, lens=lens, principal_px=(float(x), float(y)), terms=terms)
        if not recipe.has_extras:
            return found, 0.0
        colour, phase, transfer = next(rest), taken(start.phase_px), taken(start.transfer_px)
        return replace(
            found, phase_px=phase, transfer_px=transfer, map_px=taken(start.map_px)
        ), colour

    def residuals_px(self, values: Floats, attitudes: Rotation) -> Floats:
        """Catalogue less measured."""
        return (self._predicted(attitudes) - self._measured(values)) * self._lens.focal_px

    def jacobian(self, values: Floats) -> Floats:
        """By star and axis, how the measured place moves with each parameter."""
        (distortion, _), seen, recipe = self.model(values), self._seen, self._recipe
        here, places_px = self._measured(values), seen["place_px"]
        columns = [-here[..., None] * self._lens.focal_px]
        for k in (1, 2) * recipe.has_principal_point:
            columns.append((self._from_centre(values, k) * self._lens.focal_px)[..., None])
        if recipe.terms:
            tables = np.array([term_table(each.name) for each in recipe.terms])
            used = np.asarray(tables.any(axis=(0, 1)))
            monomials = distortion.monomials(places_px, seen["temperature_c"], used)
            in_px = (
                np.einsum("nm,kam->nak", monomials, tables[:, :, used]) * self._lens.width_px / 2
            )
            columns.append(in_px)
        if recipe.has_extras:
            columns.append((columns[0][..., 0] * seen["colour"][:, None])[..., None])
            on_map = distortion.map_weights(places_px)[:, None].repeat(2, axis=1)
            for each in (
                distortion.phases(places_px),
                distortion.transfers(places_px, seen["flux"]),
                on_map,
            ):
                columns.append(np.einsum("nak,ab->nabk", each, np.eye(2)).reshape(len(seen), 2, -1))
        return np.concatenate(columns, axis=2)

    def own_jacobian(self, values: Floats) -> Floats:
        """At the measured places, as the lens's is, or the two together could shrink the noise."""
        tangents, colour = self._measured(values), self._seen["colour"][:, None, None]
        a, b = tangents.T
        shears = np.array([[a, b], [-b, a]]).transpose(2, 0, 1)
        columns = _pose_jacobian(tangents, self._lens), shears, colour * np.eye(2)
        return -np.concatenate(columns, axis=2) * self._lens.focal_px

    def _predicted(self, attitudes: Rotation) -> Floats:
        seen = self._seen
        return _tangents(attitudes[seen["frame"]].inv().apply(seen["direction"]), self._lens)

    def _measured(self, values: Floats) -> Floats:
        (distortion, colour), seen = self.model(values), self._seen
        tangents = distortion.tangents(seen["place_px"], seen["flux"], seen["temperature_c"])
        return tangents / (1 + colour * seen["colour"][:, None])

    def _from_centre(self, values: Floats, k: int) -> Floats:
        step = np.eye(len(values))[k]
        return (self._measured(values + step) - self._measured(values - step)) / 2

    def _parameters(self) -> Iterator[Parameter]:
        yield Parameter("focal", "", 0.05)
        for axis in "xy" * self._recipe.has_principal_point:
            yield Parameter(f"principal_{axis}_px", "principal point", 0.04 * self._lens.width_px)
        yield from (Parameter(*each) for each in self._recipe.terms)
        if not self._recipe.has_extras:
            return
        yield Parameter("colour", "colour", 1e-3)
        for axis in "xy":
            for k, wave in enumerate(("sin", "cos") * (PHASE_TERMS // 2)):
                yield Parameter(f"phase_{axis}_{wave}{k // 2 + 1}_px", f"phase {k // 2}", 0.1)
        for axis in "xy":
            for part in ("mean", "slope")[:TRANSFER_TERMS]:
                yield Parameter(f"transfer_{axis}_{part}_px", f"transfer {axis}", 0.2)
        yield from [Parameter("map", "map", 0.3)] * self._start.map_px.size


def _tangents(rays: Floats, lens: Lens) -> Floats:
    return rays[:, :2] / rays[:, 2:] * (lens.parity, 1.0)


def _pose_jacobian(tangents: Floats, lens: Lens) -> Floats:
    """How they move with a turn of the camera, and with its scale."""
    a, b = (tangents * (lens.parity, 1.0)).T
    along_x = lens.parity * np.array([a * b, -1 - a * a, b, a])
    return np.array([along_x, [1 + b * b, -a * b, -a, b]]).transpose(2, 0, 1)


def _normal(
    frames: Ints, jacobian: Floats, own: Floats, wanted: Floats, weights: Floats
) -> least_squares.Normal:
    roots, size = np.sqrt(weights)[:, None, None], jacobian.shape[2]
    rows = (np.concatenate([jacobian, wanted[..., None]], axis=2) * roots).reshape(-1, size + 1)
    own_rows = (own * roots).reshape(-1, own.shape[2])
    edges = 2 * np.searchsorted(frames, np.arange(frames[-1] + 2))
    parts = [(own_rows[a:b], rows[a:b]) for a, b in pairwise(edges)]
    whole, ties = rows.T @ rows, np.array([mine.T @ shared for mine, shared in parts])
    blocks = np.array([mine.T @ mine for mine, _ in parts])
    return least_squares.Normal(
        whole[:size, :size], whole[:size, size], ties[..., :size].copy(), blocks, ties[..., size]
    )


def _weighed(
    seen: Array, residuals: Floats, variances: Floats, fitted: int
) -> tuple[Floats, Floats]:
    """Variances of the form a × stated + b + the catalogue's, and the weights that follow."""
    squares = (residuals**2).mean(axis=1) / max(1 - fitted / residuals.size, 0.2)
    parts = np.column_stack([seen["variance_px2"], np.ones(len(seen))])
    for _ in range(3):
        # The median of χ² / 2 with two degrees of freedom is ln 2.
        variances = variances * np.median(squares / variances) / math.log(2)
        is_usual = squares < 6 * variances
        beyond = (squares - seen["catalogue_px2"]) / variances
        factors = nnls((parts / variances[:, None])[is_usual], beyond[is_usual])[0]
        variances = np.maximum(parts @ factors, 1e-6) + seen["catalogue_px2"]
    chi2 = 2 * squares / variances
    student = (_STUDENT_FREEDOM + 2) / (_STUDENT_FREEDOM + chi2)
    return variances, student / variances * (chi2 < _OUTLIER_CHI2)


def _sandwich_factors(
    seen: Array,
    normal: least_squares.Normal,
    own_widths: Floats,
    jacobian: Floats,
    own: Floats,
    weighted_residuals: Floats,
) -> Floats:
    """Sigmas that allow for a star's being wrong in the same way in every frame that has it.

    They are the larger of the formal ones and the sandwich estimate of Liang and Zeger (1986).
    """
    widths = np.ones(jacobian.shape[2])
    covariance = least_squares.solve(normal, widths, own_widths).covariance
    passed = np.linalg.solve(normal.own + np.diag(own_widths**-2.0), normal.ties)
    scores = np.einsum("nak,na->nk", jacobian, weighted_residuals)
    own_scores = np.einsum("naj,na->nj", own, weighted_residuals)
    for frame, each in enumerate(passed):
        inside = seen["frame"] == frame
        scores[inside] -= own_scores[inside] @ each
    stars, which = np.unique(seen["star"], return_inverse=True)
    by_star = np.zeros((len(stars), len(widths)))
    np.add.at(by_star, which, scores)
    sandwich = covariance @ (by_star.T @ by_star + np.diag(widths)) @ covariance
    return np.sqrt(np.maximum(covariance.diagonal(), sandwich.diagonal()))


def _with_best_k1(distortion: Distortion) -> Distortion:
    """The ideal lens that is nearest to the real one, so that corrections are small."""
    grid = (
        np.stack(np.meshgrid(*[np.linspace(0, 2, 15)] * 2), axis=2).reshape(-1, 2)
        * distortion.centre_px
    )
    offsets = distortion.corrected(grid) - distortion.centre_px
    per_k1 = offsets * (offsets**2).sum(axis=1, keepdims=True) * 4 / distortion.lens.width_px**2
    k1 = (per_k1 * (grid - distortion.centre_px - offsets)).sum() / (per_k1**2).sum()
    return replace(distortion, lens=distortion.lens._replace(k1=float(np.clip(k1, -0.08, 0.08))))
