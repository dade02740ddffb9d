"""What is known of a mosaic: its output grid, its drizzle parameters and its input exposures."""

from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from pixelpsf.field.options import Drizzling
from pixelpsf.images.cutout import Cutout
from pixelpsf.images.exposure import Exposure
from pixelpsf.images.geometry import Geometry
from pixelpsf.psf.grid import Array


class Registration(StrEnum):
    """How the WCSs that we have of the exposures relate to those that they were drizzled with."""

    SAME = "it was drizzled with these headers"
    SHIFTED = "the mosaic was shifted as a whole"
    REALIGNED = "the exposures were realigned for it"


@dataclass(frozen=True, eq=False)
class Alignment:
    """The offset of an input's WCS: where that puts a star on the mosaic, less where it is.

    As in TweakReg's "rscale" fit, it is a shift, a small rotation and a change of scale:

        offset = (dx - rotation * y + scale * x, dy + rotation * x + scale * y)

    Attributes
    ----------
    coefficients, covariance : ndarray
        (4,) and (4, 4), of (dx, dy, rotation, scale). Lengths are in the mosaic's pixels.
    centre : ndarray
        The point of the mosaic from which x and y are counted.
    n_stars : int
        The stars that it was measured on; with none, it is the other inputs' mean shift.
    """

    coefficients: Array = field(default_factory=lambda: np.zeros(4))
    covariance: Array = field(default_factory=lambda: np.zeros((4, 4)))
    centre: Array = field(default_factory=lambda: np.zeros(2))
    n_stars: int = 0

    def design(self, places: Array) -> Array:
        """Make the matrices (..., 2, 4) from `coefficients` to offsets, at positions (..., 2)."""
        x, y = np.moveaxis(places - self.centre, -1, 0)
        one, zero = np.ones_like(x), np.zeros_like(x)
        return np.stack([np.stack([one, zero, -y, x], -1), np.stack([zero, one, x, y], -1)], -2)

    def offset(self, places: Array) -> Array:
        """Evaluate the offset (..., 2) at positions (..., 2) of (x, y) on the mosaic."""
        return self.design(places) @ self.coefficients

    def moved(self, move: Array) -> "Alignment":
        """Return the alignment for stars that lie further along (x, y) on the mosaic by `move`."""
        return replace(self, coefficients=self.coefficients - np.append(move, (0, 0)))

    def error(self, place: Array) -> float:
        """Return the standard deviation of the offset along each axis, at one (x, y)."""
        design = self.design(place)
        return float(np.sqrt(np.trace(design @ self.covariance @ design.T) / 2))


@dataclass(frozen=True, eq=False)
class InputExposure:
    """One input exposure of a mosaic.

    Attributes
    ----------
    name : str
        Its frame's name, or the header's for one that is `missing`.
    frame : str
        Whose field gives its PSF: its own, or that of one like it.
    chips : dict[int, Geometry]
        With the WCS that they were drizzled with, as far as that is known.
    weight : float
        That of each unflagged pixel, relative to the heaviest input's.
    time : float or None
        The exposure time, in seconds.
    missing : bool
        Whether the header lists it but its file was not given, so that `frame` stands in.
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
    exposure, geometry : Exposure, Geometry
        The mosaic's own filter and unit, and its output grid.
    kept_flags : int
        The data-quality bits that count as good: AstroDrizzle's `final_bits`, JWST's `good_bits`.
    stars : list of StarCheck
        Its brightest stars, fitted with our PSFs.
    notes : list of str
        Warnings for the user.
    file : str
        The path that it was read from.
    key : str
        Identifies the files and options that this was worked out from.
    """

    name: str
    exposure: Exposure
    geometry: Geometry
    drizzling: Drizzling
    inputs: list[InputExposure]
    kept_flags: int
    registration: Registration = Registration.SAME
    stars: list[StarCheck] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    file: str = ""
    key: str = ""

    def facts(self) -> dict[str, str]:
        """Describe its "drizzle" and, if that was measured, its "alignment", for the report."""
        made, missing = self.drizzling, sum(each.missing for each in self.inputs)
        facts = {
            "drizzle": f"{len(self.inputs)} exposure(s)"
            + (f", of which {missing} stand in" if missing else "")
            + f"; {made.kernel} kernel, pixfrac {made.pixfrac:g}, {made.weights} weights."
        }
        if tied := [each.alignment for each in self.inputs if each.alignment.n_stars]:
            middle = np.mean([alignment.centre for alignment in tied], 0)
            offsets = np.array([alignment.offset(middle) for alignment in tied])
            shift, scatter = np.hypot(*offsets.mean(0)), np.hypot(*offsets.std(0))
            apart = f", and {scatter:.2f} off each other" * (len(tied) > 1)
            facts["alignment"] = (
                f"The headers are {shift:.2f} pixels off the mosaic's stars{apart}. "
                f"We take it that {self.registration}."
            )
        return facts
