"""The description of a mosaic: its output grid, drizzle parameters and input exposures."""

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
    """How the available WCSs of the exposures relate to the WCSs that were used for drizzling."""

    SAME = "the mosaic was drizzled with these WCSs"
    SHIFTED = "the mosaic was shifted as a whole"
    REALIGNED = "the exposures were realigned before drizzling"


@dataclass(frozen=True, eq=False)
class Alignment:
    """An input's WCS offset: a star's predicted minus its true position, in mosaic pixels.

    As in TweakReg's "rscale" fit, the model is a shift, a small rotation and a change of scale:

        offset = (dx - rotation * y + scale * x, dy + rotation * x + scale * y)

    `coefficients` is (dx, dy, rotation, scale), and x and y are measured from `centre`. If
    `n_stars`, the number of matched stars, is 0, the offset is the other inputs' mean shift.
    """

    coefficients: Array = field(default_factory=lambda: np.zeros(4))
    covariance: Array = field(default_factory=lambda: np.zeros((4, 4)))
    centre: Array = field(default_factory=lambda: np.zeros(2))
    n_stars: int = 0

    def design(self, positions: Array) -> Array:
        """Return matrices (..., 2, 4) that map `coefficients` to offsets at (x, y) positions."""
        x, y = np.moveaxis(positions - self.centre, -1, 0)
        one, zero = np.ones_like(x), np.zeros_like(x)
        return np.stack([np.stack([one, zero, -y, x], -1), np.stack([zero, one, x, y], -1)], -2)

    def offset(self, positions: Array) -> Array:
        """Evaluate the offset (..., 2) at positions (..., 2) of (x, y) on the mosaic."""
        return self.design(positions) @ self.coefficients

    def moved(self, move: Array) -> "Alignment":
        """Return the alignment after the true star positions are displaced by `move` (x, y)."""
        return replace(self, coefficients=self.coefficients - np.append(move, (0, 0)))

    def error(self, position: Array) -> float:
        """Return the per-axis standard deviation of the offset at one position (x, y)."""
        design = self.design(position)
        return float(np.sqrt(np.trace(design @ self.covariance @ design.T) / 2))


@dataclass(frozen=True, eq=False)
class InputExposure:
    """One input exposure of a mosaic."""

    name: str  # The frame's name or, for a missing exposure, the name in the mosaic's header.
    frame: str  # The frame that supplies the PSF: this exposure, or a substitute if it is missing.
    chips: dict[int, Geometry]  # Each chip's geometry, with the WCS used for drizzling if known.
    weight: float  # The drizzle weight of an unflagged pixel, relative to the maximum over inputs.
    time: float | None  # The exposure time in seconds.
    missing: bool = False  # Whether the header lists the exposure but its file was not given.
    alignment: Alignment = field(default_factory=Alignment)


class StarCheck(NamedTuple):
    """A star of the mosaic, fitted with the PSF that is predicted at its position."""

    cutout: Cutout
    model: Array
    psf: Array
    x: float
    y: float
    flux: float
    chi2: float
    residual: float  # Norm of the residuals / norm of the star, in the cutout's central ninth.


@dataclass(frozen=True, eq=False)
class Mosaic:
    """The description of how a mosaic was drizzled from its exposures."""

    name: str
    exposure: Exposure  # The filter and unit of the mosaic itself.
    geometry: Geometry  # The output pixel grid.
    drizzling: Drizzling
    inputs: list[InputExposure]
    # Data-quality bits treated as good (AstroDrizzle `final_bits`, JWST `good_bits`).
    kept_flags: int
    registration: Registration = Registration.SAME
    stars: list[StarCheck] = field(default_factory=list)  # Fits of the brightest stars.
    notes: list[str] = field(default_factory=list)  # Warnings for the user.
    file: str = ""  # The path of the mosaic's FITS file.
    key: str = ""  # Identifies the input files and options, to detect a stale stored result.

    def facts(self) -> dict[str, str]:
        """Return sentences for the report on the "drizzle" and, if measured, the "alignment"."""
        setup, missing = self.drizzling, sum(each.missing for each in self.inputs)
        facts = {
            "drizzle": f"{len(self.inputs)} exposure(s)"
            + (f", of which {missing} missing and approximated" if missing else "")
            + f"; {setup.kernel} kernel, pixfrac {setup.pixfrac:g}, {setup.weights} weights."
        }
        if aligned := [each.alignment for each in self.inputs if each.alignment.n_stars]:
            middle = np.mean([alignment.centre for alignment in aligned], 0)
            offsets = np.array([alignment.offset(middle) for alignment in aligned])
            shift, scatter = np.hypot(*offsets.mean(0)), np.hypot(*offsets.std(0))
            apart = f", with a scatter of {scatter:.2f}" * (len(aligned) > 1)
            facts["alignment"] = (
                f"The input WCSs are offset from the mosaic by {shift:.2f} pixels{apart}. "
                f"The PSF assumes that {self.registration}."
            )
        return facts
