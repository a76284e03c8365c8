"""The star catalogue in memory."""

from dataclasses import dataclass

import numpy as np

from rtattitude.arrays import Floats

EPOCH_YEAR = 2016.0
SUN_COLOUR = 0.82


@dataclass(frozen=True)
class Catalogue:
    """ICRS places at `EPOCH_YEAR`, brightest star first."""

    ra_rad: Floats
    dec_rad: Floats
    magnitude: Floats  # Gaia's G
    colour: Floats  # Gaia's BP - RP; NaN for a few hundred, most of them very bright
    motion_east_rad_yr: Floats
    motion_north_rad_yr: Floats
    motion_sigma_rad_yr: Floats  # per axis
    parallax_rad: Floats
    place_sigma_rad: Floats  # per axis


def directions(ra_rad: Floats, dec_rad: Floats) -> Floats:
    cos_dec = np.cos(dec_rad)
    return np.stack([cos_dec * np.cos(ra_rad), cos_dec * np.sin(ra_rad), np.sin(dec_rad)], axis=-1)


def tangent_vectors(ra_rad: Floats, dec_rad: Floats, east: Floats, north: Floats) -> Floats:
    """Steps to the east and north of each place, in ICRS axes."""
    toward_east = directions(ra_rad + np.pi / 2, np.zeros_like(dec_rad))
    toward_north = directions(ra_rad, dec_rad + np.pi / 2)
    return toward_east * east[:, None] + toward_north * north[:, None]
