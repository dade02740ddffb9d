"""How stars are chosen and sampled, how a mosaic was made, and what a run may be asked for."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pixelpsf.errors import InputError, require_choice, require_range, require_switches
from pixelpsf.options.numbers import plain_number

if TYPE_CHECKING:
    from pixelpsf.images.cutout import Cutout
    from pixelpsf.inference.likelihood import Likelihood
    from pixelpsf.inference.linear import LinearProblem
    from pixelpsf.inference.samplers import Drawn
    from pixelpsf.numerics.random import RandomGenerator

SAMPLERS = ("moment", "gaussian", "paper")
# "cubic" takes one sample per pixel, since an ePSF already contains the pixel. "bilinear16" is the
# paper's mean of 16x16 bilinear samples, which applies the pixel a second time.
OPERATORS = ("cubic", "bilinear16")
# Bounds on cost: draws at one place, stars in one frame, and a requested PSF's side in pixels.
MAX_DRAWS = 1024
MAX_STARS = 5000
PSF_SIZES = (3, 256)
FIELDS = ("joint", "weighted_mean", "linear")
BASELINES = ("moffat", "template", "psfex", "aperture")
# Known by their files, since importing them would load the heavy libraries.
EXPORTS = tuple(sorted(p.stem for p in Path(__file__).parents[1].glob("results/exports/[!_]*.py")))
# drizzle's kernels, and how far each reaches from a drop's centre: (in pixfracs, least in pixels).
KERNEL_REACH = {
    "square": (0.5, 0.0),
    "turbo": (0.75, 0.0),
    "point": (0.0, 0.0),
    "gaussian": (1.5, 1.7),
    "lanczos2": (2.9, 2.9),
    "lanczos3": (4.3, 4.3),
}


@dataclass(frozen=True)
class Sampler:
    """How draws are made.

    A sampler of your own is a subclass with its own `name` and `draw`.

    Attributes
    ----------
    name : str
        "moment", "gaussian" or "paper".
    operator : str
        "cubic" takes one sample per pixel, and "bilinear16" the paper's mean of 16x16.
    cycles : int
        Rounds of fitting (x, y, flux, sky) and updating the PSF, before the final draws.
    debias_sky : bool
        Whether to undo the bias of the sky that a variance from the observed counts causes.
    levels : int
        Noise levels of `moment`.
    steps, correctors : int
        Of `paper`'s final run.
    cycle_steps : int
        Of each of its cycles, which have no correctors.

    Examples
    --------
    >>> pixelpsf.Sampler("moment", levels=16).operator
    'cubic'
    """

    name: str = "moment"
    operator: str = "cubic"
    cycles: int = 2
    debias_sky: bool = True
    levels: int = 8
    steps: int = 4096
    correctors: int = 2
    cycle_steps: int = 2048

    def __post_init__(self) -> None:
        require_switches(self, "sampler.")
        if type(self).draw is Sampler.draw:
            require_choice("sampler", self.name, SAMPLERS)
        require_choice("sampler.operator", self.operator, OPERATORS)
        lowest = {"cycles": 0, "levels": 1, "steps": 32, "correctors": 0, "cycle_steps": 32}
        for name, low in lowest.items():
            require_range(f"sampler.{name}", getattr(self, name), low, 100_000, whole=True)

    def likelihood(self, cutout: "Cutout") -> "Likelihood":
        """Set up a star's likelihood with this sampler's operator.

        Parameters
        ----------
        cutout : Cutout
            The star's pixels.

        Returns
        -------
        Likelihood
            Of a PSF and its (dx, dy, flux, sky).
        """
        from pixelpsf.inference.likelihood import Likelihood  # Options load no heavy library.

        return Likelihood(cutout, self.operator, self.debias_sky)

    def draw(self, problem: "LinearProblem", n: int, random: "RandomGenerator") -> "Drawn":
        """Draw one star's PSFs.

        Parameters
        ----------
        problem : LinearProblem
            The star's linearised likelihood, with its `prior`.
        n : int
            How many.
        random : RandomGenerator
            `random(*shape)` gives seeded unit normals.

        Returns
        -------
        psfs : ndarray
            (n, 128, 128).
        parameters : ndarray or None
            (n, 4) of (dx, dy, flux, sky). If None, they are drawn given each PSF.
        """
        from pixelpsf.inference.samplers import BUILT_IN

        return BUILT_IN[self.name](self, problem, n, random)


class _UnavailableSampler(Sampler):
    """Stands for a user's own sampler, of which a results folder has the name but not the code."""

    def draw(self, problem: "LinearProblem", n: int, random: "RandomGenerator") -> "Drawn":
        raise InputError(f"the folder was begun with sampler={self.name}; give that again")


def stored_sampler(settings: dict[str, Any]) -> Sampler:
    """Rebuild the sampler from the `settings` that a results folder recorded of it."""
    known = {f.name: settings[f.name] for f in fields(Sampler) if f.name in settings}
    return (Sampler if settings["name"] in SAMPLERS else _UnavailableSampler)(**known)


@dataclass(frozen=True)
class Selection:
    """How PSF stars are detected and selected.

    Attributes
    ----------
    threshold : float
        The least peak height, in standard deviations of the sky.
    min_snr : float
        The least signal to noise.
    max_stars : int, "auto" or None
        How many of each frame's best stars are kept; None keeps all.
    neighbours : {"fit", "mask"}
        Whether a star's neighbours are subtracted, or only masked.
    finder : {"matched", "iraf"}
        A filter matched to the image's PSF, or photutils' IRAFStarFinder.
    """

    threshold: float = 8.0
    min_snr: float = 20.0
    max_stars: int | str | None = "auto"
    neighbours: str = "fit"
    finder: str = "matched"

    def __post_init__(self) -> None:
        require_range("detection.threshold", self.threshold, 2, 1e6)
        require_range("detection.min_snr", self.min_snr, 0, 1e6)
        require_choice("neighbours", self.neighbours, ("fit", "mask"))
        require_choice("detection.finder", self.finder, ("matched", "iraf"))
        object.__setattr__(self, "max_stars", plain_number("max_stars", self.max_stars))
        if self.max_stars not in (None, "auto"):
            require_range("max_stars", self.max_stars, 1, MAX_STARS, whole=True)

    @property
    def limit(self) -> int | None:
        """The number of stars that was asked for, if any."""
        return self.max_stars if isinstance(self.max_stars, int) else None


@dataclass(frozen=True)
class Drizzling:
    """The parameters that a mosaic was drizzled with; None for what is not known.

    Attributes
    ----------
    kernel : str or None
        A key of `KERNEL_REACH`; AstroDrizzle's `final_kernel`.
    pixfrac : float or None
        The side of a drop, in the exposures' pixels.
    weights : str or None
        "exptime"; or the inverse of a variance: "ivm" for the sky's, or "read_noise".
    """

    kernel: str | None = None
    pixfrac: float | None = None
    weights: str | None = None

    def __post_init__(self) -> None:
        if self.kernel is not None:
            require_choice("drizzle.kernel", self.kernel, tuple(KERNEL_REACH))
        if self.pixfrac is not None:
            require_range("drizzle.pixfrac", self.pixfrac, 0, 4)
        if self.weights is not None:
            require_choice("drizzle.weights", self.weights, ("exptime", "ivm", "read_noise"))
