"""An instrument's drift against the camera, from its fiducial lights (Chandra's `asp_solve`)."""

import numpy as np

from rtattitude.arrays import Array, Floats
from rtattitude.detection.stars import SIGMA
from rtattitude.geometry.camera import Lens
from rtattitude.ground.reconstruct.passes.star_tracks import strays
from rtattitude.starid.fiducials import Rig

# dy and dz in mm, and dtheta in radians.
DRIFT = np.dtype([("t_ns", "i8"), ("span_ns", "i8"), ("drift", "f8", 3), ("sigma", "f8", 3)])

_STEPS = np.array([1e-4, 1e-4, 1e-6])  # for derivatives


def drifts_of(lists: Array, rig: Rig, lens: Lens, span_ns: int) -> Array:
    """One for each span of time in which two or more of the lights were seen."""
    seen = np.stack([_track(lists, place, rig.search_px) for place in rig.places_px(lens)], axis=1)
    spans, drifts = lists["t_ns"] // span_ns, []
    for rows in np.split(np.arange(len(lists)), np.flatnonzero(np.diff(spans)) + 1):
        is_lit = ~np.isnan(seen[rows, :, 0])
        counts = is_lit.sum(axis=0)
        if (counts > 0).sum() < 2:
            continue
        tracks, count = seen[rows][:, counts > 0], counts[counts > 0, None]
        means = np.nanmean(tracks, axis=0)
        # The scatter about the mean holds the drift within the span too, so steps are used.
        steps2 = np.nansum(np.diff(tracks[..., :2], axis=0) ** 2, axis=(0, 2))[:, None]
        variance = (steps2 / 4 + means[:, 2:] ** 2) / count**2
        t_ns = lists["t_ns"][rows]
        middle_ns = t_ns[0] + round(np.average(t_ns - t_ns[0], weights=is_lit.sum(axis=1)))
        lit = rig._replace(lights_mm=rig.lights_mm[counts > 0])
        drifts.append((middle_ns, span_ns, *_fit(lit, lens, means[:, :2], variance)))
    return np.array(drifts, DRIFT)


def _track(lists: Array, place_px: Floats, radius_px: float) -> Floats:
    """x, y and sigma of the brightest thing near the place in each list, edited; or NaN."""
    stars = lists["stars"]
    is_near = ((stars[..., :2] - place_px) ** 2).sum(axis=-1) < radius_px**2
    is_near &= np.arange(stars.shape[1]) < lists["count"][:, None]
    track = stars[np.arange(len(lists)), is_near.argmax(axis=1)][:, [0, 1, SIGMA]].astype(float)
    rows = np.flatnonzero(is_near.any(axis=1))
    least_px = float(np.median(track[rows, 2])) / 4 if len(rows) else 0.0
    rows = rows[~(strays(track[rows, 0], least_px) | strays(track[rows, 1], least_px))]
    edited = np.full_like(track, np.nan)
    edited[rows] = track[rows]
    return edited


def _fit(rig: Rig, lens: Lens, places_px: Floats, variance_px2: Floats) -> tuple[Floats, Floats]:
    """By Gauss–Newton steps. Lights that fit worse than their noise widen the sigmas."""

    def residuals(drift: Floats) -> Floats:
        dy, dz, dtheta = drift.tolist()
        return ((places_px - rig.places_px(lens, (dy, dz, dtheta))) / variance_px2**0.5).ravel()

    drift = np.zeros(3)
    design = np.array([residuals(drift) - residuals(step) for step in np.diag(_STEPS)]).T / _STEPS
    covariance = np.linalg.inv(design.T @ design)
    for _ in range(3):
        drift += covariance @ design.T @ residuals(drift)
    misfit = (residuals(drift) ** 2).sum() / (places_px.size - 3)
    return drift, np.sqrt(covariance.diagonal() * max(misfit, 1.0))
