"""Matching a frame's PSF to that of another frame or to a Gaussian, as `match_to=` asks."""

from dataclasses import dataclass, field

import numpy as np
from astropy.io import fits
from astropy.table import Table

from pixelpsf.analysis.frame import FrameAnalysis
from pixelpsf.analysis.growth import curves_of_growth, growth_stars, growth_table
from pixelpsf.analysis.overlap import Overlap
from pixelpsf.analysis.series import Series
from pixelpsf.errors import InputError
from pixelpsf.field.base import Field
from pixelpsf.images.convolution import (
    convolve_varying,
    convolved_mask,
    light_of,
    node_axes,
    restore_sky,
)
from pixelpsf.images.frame import Image
from pixelpsf.images.header import header_of_copy
from pixelpsf.numerics.threads import inference_context
from pixelpsf.psf.grid import Array
from pixelpsf.psf.matching import (
    TOLERATED_RATIO,
    Stack,
    kernel_reach,
    noise_amplification,
    sharpening_warning,
    solve_kernels,
    stacks_of,
)


@dataclass(frozen=True, eq=False)
class Matched:
    """An image that was convolved to a target PSF, by a kernel that varies over it.

    Get one from `Field.matched`, after giving `match_to` to `fit_image` or `fit_images`. The arrays
    are indexed [y, x], and each dict is keyed by chip, which is 1 if the image has only one.

    Attributes
    ----------
    target : str or float
        The name of the target frame, or the Gaussian's FWHM in pixels.
    images : dict[int, ndarray]
        The convolved pixels, in the unit of the input and with its sky. Missing pixels stay NaN.
    masks : dict[int, ndarray]
        1 where the input was masked, and 2 where masked pixels or the edge affect the result.
    headers : dict[int, Header]
        The input's header, with its WCS.
    kernels : dict[int, ndarray]
        The kernel that was applied at the chip's centre, with unit sum.
    kernel_draws : dict[int, ndarray]
        Posterior draws (n, side, side) of that kernel.
    noise_amplification : float
        The largest factor, over the image, by which the RMS of uncorrelated noise is multiplied.
    growth : Table
        The bright stars' curves of growth `before` and `after` matching, and the `target`'s.
    warnings : list of str
        What may be wrong, such as a target that is sharper than the image.

    Examples
    --------
    >>> matched = pixelpsf.fit_image(data, match_to=4.0, diagnostics=False).matched
    >>> matched.images[1].shape == data.shape, matched.noise_amplification < 1
    (True, True)
    """

    target: str | float
    images: dict[int, Array] = field(repr=False)
    masks: dict[int, Array] = field(repr=False)
    headers: dict[int, fits.Header] = field(repr=False)
    kernels: dict[int, Array] = field(repr=False)
    kernel_draws: dict[int, Array] = field(repr=False)
    noise_amplification: float
    growth: Table = field(repr=False)
    warnings: list[str]


def target_frame(name: str, series: Series) -> FrameAnalysis:
    """Open the frame that `match_to=` names. Raise InputError if it has no PSF."""
    if name not in series.analysis.store:
        raise InputError(f"match_to={name}: that frame could not be read")
    try:
        series.analysis[name].dataset.require_a_psf()
    except InputError as error:
        raise InputError(f"match_to={name}: {error}") from None
    return series.analysis[name]


@inference_context()
def match_frame(frame: FrameAnalysis, target: str | float, series: Series) -> Matched:
    """Convolve a frame to the PSF of the frame named `target`, or to a Gaussian of that FWHM."""
    try:
        pixels = frame.store.pixels(frame.name, frame.dataset)[0]
    except InputError as error:
        raise InputError(str(error).replace("measure=", "match_to=")) from None
    matcher = _Matcher(frame, target, series)
    chips = {number: matcher.match(chip) for number, chip in pixels.chips.items()}
    images, masks, kernels, draws = (dict(zip(chips, each)) for each in zip(*chips.values()))  # noqa: B905
    return Matched(
        target,
        images,
        masks,
        {n: header_of_copy(chip.cards, chip.geometry.wcs) for n, chip in pixels.chips.items()},
        kernels,
        draws,
        max(matcher.amplifications),
        growth_table(matcher.radii, matcher.curves),
        matcher.warnings(),
    )


class _Matcher:
    """Matches one chip at a time, and collects the noise amplification and the curves of growth."""

    def __init__(self, frame: FrameAnalysis, target: str | float, series: Series) -> None:
        self.frame, self.field, self.target, self.overlap = frame, frame.field, target, None
        if isinstance(target, str):
            self.overlap = Overlap(frame, target_frame(target, series), series)
        number, chip = next(iter(frame.chips.items()))
        ((ours, theirs),) = self._means(number, *np.array(chip.middle)[:, None])
        self.reach = kernel_reach(ours, theirs)
        # The outermost aperture holds most of either PSF, and little sky noise.
        self.radii = max(ours.fwhm, theirs.fwhm) * np.linspace(0.2, 2.4, 12)
        self.amplifications: list[float] = []
        self.curves: list[Array] = []
        self._worst = ours, theirs
        self._stars = growth_stars(frame.dataset, self.radii[-1])

    def match(self, chip: Image) -> tuple[Array, Array, Array, Array]:
        """Return a chip's matched image and its mask, and the central kernel and its draws."""
        number, (rows, columns) = chip.number, node_axes(chip.geometry.shape)
        light, masked = light_of(chip)
        pairs = (pair for y in rows for pair in self._means(number, columns, y + 0 * columns))
        matched = convolve_varying(light, (self._kernel(*pair) for pair in pairs))
        middle = np.array(chip.geometry.middle)[:, None]
        kernel = self._kernel(*self._means(number, *middle)[0])
        for x, y in self._stars[self._stars["chip"] == number].iterrows("x", "y"):
            ((_, target),) = self._means(number, np.array([x]), np.array([y]))
            self.curves += curves_of_growth(light, matched, target, (x, y), self.radii)
        image = restore_sky(chip, matched) / np.float32(chip.factor)
        return image, convolved_mask(masked, kernel), kernel, self._draws(number, *middle)

    def warnings(self) -> list[str]:
        notes = list(self.overlap.notes) if self.overlap else []
        if warning := sharpening_warning(*self._worst, max(self.amplifications)):
            share = np.mean(np.greater(self.amplifications, TOLERATED_RATIO))
            part = f"the noise grows over {max(share, 0.01):.0%} of the frame; at the worst place "
            notes.append(part + warning if 0 < share < 1 else warning)
        return notes

    def _kernel(self, ours: Stack, theirs: Stack) -> Array:
        (kernel,) = solve_kernels(ours, theirs, self.reach)
        self.amplifications.append(float(noise_amplification(kernel)))
        if self.amplifications[-1] == max(self.amplifications):
            self._worst = ours, theirs
        return kernel

    def _means(self, chip: int, x: Array, y: Array) -> list[tuple[Stack, Stack]]:
        """Pair the frame's mean PSF with the target's, at some positions on a chip."""
        coords = np.column_stack([np.full(len(x), chip), x, y])
        ours = _mean_psfs(self.field, coords, np.tile(np.eye(2), (len(x), 1, 1)))
        if self.overlap is None:
            return [(each, Stack.gaussian(float(self.target))) for each in ours]
        theirs = _mean_psfs(self.overlap.target.field, *self.overlap(chip, x, y))
        return list(zip(ours, theirs, strict=True))

    def _draws(self, chip: int, x: Array, y: Array) -> Array:
        source = self.field.at(x[0], y[0], chip)
        if self.overlap is None:
            return solve_kernels(*stacks_of(source, self.target), self.reach)
        ((number, their_x, their_y),), (transform,) = self.overlap(chip, x, y)
        target = self.overlap.target.field.at(their_x, their_y, int(number))
        return solve_kernels(*stacks_of(source, target, transform), self.reach)


def _mean_psfs(field: Field, coords: Array, transforms: Array) -> list[Stack]:
    """Evaluate a field's mean PSF at rows of (chip, x, y), each with its `Stack` transform."""
    psfs = field.means([field.place(x, y, int(chip)) for chip, x, y in coords])[:, None, 1:, 1:]
    return [Stack.of(psf, field.oversampling, to) for psf, to in zip(psfs, transforms, strict=True)]
