"""What is known of a mosaic: its grid, and where each exposure's pixels went."""

from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from pixelpsf.images.cutout import Cutout
from pixelpsf.images.exposure import Exposure
from pixelpsf.images.geometry import Geometry
from pixelpsf.options.sampling import Drizzling
from pixelpsf.psf.raster import Array

# In the exposures' pixels: how well people align them, and how well one lies that no star ties.
USUAL_MISALIGNMENT, UNKNOWN_MISALIGNMENT = 0.02, 0.1


class Registration(StrEnum):
    """How the WCSs that we have of the exposures relate to those that they were drizzled with."""

    SAME = "it was drizzled with these headers"
    SHIFTED = "the mosaic was shifted as a whole"
    REALIGNED = "the exposures were realigned for it"


@dataclass(frozen=True, eq=False)
class Alignment:
    """Where an exposure's WCS puts a star on the mosaic, less where the mosaic has it.

    Attributes
    ----------
    coefficients, covariance : ndarray
        Of a shift in x and y, a rotation and a change of scale.
    centre : ndarray
        The (x, y) on the mosaic about which those two act.
    n_stars : int
        That it was measured on.
    """

    coefficients: Array = field(default_factory=lambda: np.zeros(4))
    covariance: Array = field(default_factory=lambda: np.zeros((4, 4)))
    centre: Array = field(default_factory=lambda: np.zeros(2))
    n_stars: int = 0

    def design(self, places: Array) -> Array:
        """(..., 2, 4), for places (..., 2) on the mosaic."""
        x, y = np.moveaxis(places - self.centre, -1, 0)
        one, zero = np.ones_like(x), np.zeros_like(x)
        return np.stack([np.stack([one, zero, -y, x], -1), np.stack([zero, one, x, y], -1)], -2)

    def offset(self, places: Array) -> Array:
        return self.design(places) @ self.coefficients

    def moved(self, move: Array) -> "Alignment":
        """Had the mosaic's stars been found this much further along (x, y)."""
        return replace(self, coefficients=self.coefficients - np.append(move, (0, 0)))

    def error(self, place: Array) -> float:
        """Of the offset along each axis."""
        design = self.design(place)
        return float(np.sqrt(np.trace(design @ self.covariance @ design.T) / 2))


@dataclass(frozen=True, eq=False)
class Layer:
    """One exposure in a mosaic.

    Attributes
    ----------
    name : str
        Its frame's, or the header's name for one that is `missing` from the input.
    frame : str
        Whose field gives its PSF: its own, or that of one like it.
    chips : dict[int, Geometry]
        With the WCS that they were drizzled with, as far as that is known.
    time : float or None
        Seconds.
    """

    name: str
    frame: str
    chips: dict[int, Geometry]
    weight: float
    time: float | None
    missing: bool = False
    alignment: Alignment = field(default_factory=Alignment)


class StarCheck(NamedTuple):
    """One of the mosaic's own stars, and its fit with the PSF that the other stars predict there.

    `residual` is the norm of what is left in its central ninth, over that of the star.
    """

    cutout: Cutout
    model: Array
    psf: Array
    x: float
    y: float
    flux: float
    chi2: float
    residual: float


@dataclass(frozen=True, eq=False)
class Mosaic:
    """How a mosaic was made of its exposures.

    Attributes
    ----------
    kept_flags : int
        The data-quality bits with which a pixel was drizzled all the same.
    file : str
        Where it was read.
    key : str
        Identifies what it was worked out from.
    """

    name: str
    exposure: Exposure
    geometry: Geometry
    drizzling: Drizzling
    layers: list[Layer]
    kept_flags: int
    registration: Registration = Registration.SAME
    stars: list[StarCheck] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    file: str = ""
    key: str = ""

    def facts(self) -> dict[str, str]:
        """How it is taken to have been made, in words."""
        made, missing = self.drizzling, sum(layer.missing for layer in self.layers)
        facts = {
            "drizzle": f"{len(self.layers)} exposure(s)"
            + (f", of which {missing} stand in" if missing else "")
            + f"; {made.kernel} kernel, pixfrac {made.pixfrac:g}, {made.weights} weights."
        }
        if tied := [layer.alignment for layer in self.layers if layer.alignment.n_stars]:
            middle = np.mean([alignment.centre for alignment in tied], 0)
            offsets = np.array([alignment.offset(middle) for alignment in tied])
            shift, scatter = np.hypot(*offsets.mean(0)), np.hypot(*offsets.std(0))
            apart = f", and {scatter:.2f} off each other" * (len(tied) > 1)
            facts["alignment"] = (
                f"The headers are {shift:.2f} pixels off the mosaic's stars{apart}. "
                f"We take it that {self.registration}."
            )
        return facts
