"""A star's cutout: the data less every other source, with their uncertainty in its variance."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from pixelpsf.images.cutout import NEIGHBOUR, OUTLIER, STRAY_LIGHT, Cutout
from pixelpsf.images.frame import Frame
from pixelpsf.psf.grid import Array
from pixelpsf.scene.canvas import stamps
from pixelpsf.scene.peaks import DETECTION_SIGMA, GROWTH_SIGMA
from pixelpsf.scene.population import Population

# A neighbour is masked where what is left of it may be this many sigma: once it is subtracted, if
# it is no star and so cannot be, and if it is not to be.
_SUBTRACTED_SIGMA, _MISFITTED_SIGMA, _UNSUBTRACTED_SIGMA = 3.0, 2.0, 0.5
# In sigma. Less than this of the neighbours' light is what rounding leaves of the star's own.
_NEGLIGIBLE_SIGMA = 0.03
# In a coadd a star's own pixels can differ from the PSF by this fraction, and are still its own.
_PSF_TOLERANCE = 0.1
# A diffraction spike may have this many times the light of the one opposite.
_MAX_ASYMMETRY = 2


@dataclass(frozen=True, eq=False)
class Surroundings:
    """The other sources and the defects in one star's cutout, as the scene has them.

    Attributes
    ----------
    chip : int
        The star's chip.
    corner : tuple[int, int]
        The 0-based (x, y) on that chip of the cutout's first pixel.
    neighbours, uncertainty : ndarray
        The other sources' light and its standard deviation, in the frame's unit.
    mask : ndarray
        The bits that the scene adds to the frame's.
    """

    chip: int
    corner: tuple[int, int]
    neighbours: Array
    uncertainty: Array
    mask: Array

    def cutout(self, frame: Frame) -> Cutout:
        """Cut the star out of a frame, whose noise may have been calibrated since the scene."""
        plain = frame.chips[self.chip].cutout(self.corner, len(self.mask))
        return replace(
            plain,
            variance=plain.variance + self.uncertainty**2 * (plain.variance > 0),
            mask=np.where(plain.mask, plain.mask, self.mask),
            neighbours=self.neighbours,
            floor_variance=plain.floor_variance + self.uncertainty**2,
        )


def model_surroundings(
    population: Population, stars: Array, non_stellar: Array, subtract: bool
) -> list[Surroundings]:
    """Work out what to subtract and what to mask around some members of a population.

    Parameters
    ----------
    population : Population
        The candidates, and their fitted scene.
    stars : ndarray
        The indices of the members that are to have cutouts.
    non_stellar : ndarray
        Which members are unlike the PSF, and so are masked as well as subtracted.
    subtract : bool
        If false, every neighbour is masked and none is subtracted.

    Returns
    -------
    list of Surroundings
        One for each of `stars`.
    """
    scene, sources = population.scene, population.sources[stars]
    canvas, half = scene.canvas, scene.psf.psf_grid.cutout_centre

    def cut(image: Array) -> Array:
        return stamps(image, scene.positions[sources], half)

    own = scene.images(sources, half)
    neighbours = cut(scene.model) - own
    # The noise without the neighbours' photons, which would excuse their brightest pixels.
    sky, photons = cut(canvas.sky_variance), cut(canvas.variance - canvas.sky_variance).clip(0)
    noise = np.sqrt(sky + photons * (own.clip(0) / (np.abs(own) + np.abs(neighbours) + 1e-9)))
    neighbours *= neighbours > _NEGLIGIBLE_SIGMA * noise
    uncertainty = np.clip(scene.neighbour_uncertainty(sources, half), 0, neighbours)

    outshone = uncertainty > _SUBTRACTED_SIGMA * noise
    if not subtract:
        outshone = neighbours > _UNSUBTRACTED_SIGMA * noise
    others = scene.subset(np.setdiff1d(population.sources[non_stellar], sources))
    stray = cut(others.model) > _MISFITTED_SIGMA * np.hypot(noise, _PSF_TOLERANCE * own)
    outliers = _outlier_bits(population, sources)
    reasons = [cut(canvas.mask), outshone * NEIGHBOUR, stray * STRAY_LIGHT, outliers]
    masks = np.select([bits > 0 for bits in reasons], reasons).astype(np.uint8)
    scale, places = canvas.unit * subtract, np.rint(scene.places[sources]).astype(int).tolist()
    # A stamp's side is odd, and a cutout's is even.
    light, error = scale * np.array([neighbours, uncertainty], float)[..., :-1, :-1]
    return [
        Surroundings(chip, (x - half, y - half), light[n], error[n], masks[n, :-1, :-1])
        for n, (chip, x, y) in enumerate(places)
    ]


def _outlier_bits(population: Population, sources: Array) -> Array:
    """Mask, in stamps around some sources, the pixels that neither model nor noise explains.

    Excess light is `STRAY_LIGHT`. Deficits, and pixels that a shape's fit left out, are `OUTLIER`.
    """
    scene, half = population.scene, population.scene.psf.psf_grid.cutout_centre
    variance = scene.canvas.variance + scene.uncertainty**2 + (_PSF_TOLERANCE * scene.model) ** 2
    smooth = ndimage.uniform_filter(scene.residual, 2 * scene.psf.reach(2) + 1)
    outliers = scene.residual < -DETECTION_SIGMA * np.sqrt(variance)
    outliers.flat[population.shapes.outliers[population.shapes.outliers >= 0]] = True
    sigmas = scene.good * (scene.residual - smooth.clip(0)) / np.sqrt(variance)
    outliers, sigmas = (stamps(a, scene.positions[sources], half) for a in (outliers, sigmas))
    # Light that the opposite side of the star shows too is its own spike or ring.
    opposite = ndimage.maximum_filter(sigmas[:, ::-1, ::-1], (1, 3, 3))
    opposite[:, half - 1 : half + 2, half - 1 : half + 2] = 0
    seeds = (sigmas > DETECTION_SIGMA) & (sigmas - _MAX_ASYMMETRY * opposite > _MISFITTED_SIGMA)
    stray = ndimage.binary_propagation(seeds, np.ones((1, 3, 3)), sigmas > GROWTH_SIGMA)
    return np.select([stray, outliers], [STRAY_LIGHT, OUTLIER])
