"""A star's cutout: the data less every other source, with their uncertainty in its variance."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from pixelpsf.images.cutout import NEIGHBOUR, OUTLIER, STRAY_LIGHT, Cutout
from pixelpsf.images.frame import Frame
from pixelpsf.psf.raster import Array
from pixelpsf.scene.canvas import stamps
from pixelpsf.scene.peaks import SIGNIFICANT, grown
from pixelpsf.scene.population import Population

# A neighbour is masked where what is left of it may be this many sigma: once it is subtracted, if
# it is no star and so cannot be, and if it is not to be.
_SUBTRACTED_SIGMA, _MISFITTED_SIGMA, _UNSUBTRACTED_SIGMA = 3.0, 2.0, 0.5
# In sigma. Less than this of the neighbours' light is what rounding leaves of the star's own.
_NOTHING = 0.03
# In a coadd a star's own pixels can differ from the PSF by this fraction, and are still its own.
_LEEWAY = 0.1
# A spike may have this many times the light of the one opposite.
_LOPSIDEDNESS = 2


@dataclass(frozen=True, eq=False)
class Surroundings:
    """What a scene says of one star's pixels, in the frame's unit.

    Attributes
    ----------
    corner : tuple[int, int]
        (x, y) on the `chip` of the first pixel.
    neighbours, uncertainty : ndarray
        The other sources' light, and its standard deviation.
    mask : ndarray
        The bits that the scene adds to the frame's.
    """

    chip: int
    corner: tuple[int, int]
    neighbours: Array
    uncertainty: Array
    mask: Array

    def cutout(self, frame: Frame) -> Cutout:
        """The star's pixels, with this frame's noise."""
        plain = frame.chips[self.chip].cutout(self.corner, len(self.mask))
        return replace(
            plain,
            variance=plain.variance + self.uncertainty**2 * (plain.variance > 0),
            mask=np.where(plain.mask, plain.mask, self.mask),
            neighbours=self.neighbours,
            floor_variance=plain.floor_variance + self.uncertainty**2,
        )


def surroundings_of(
    population: Population, stars: Array, misfits: Array, subtract: bool
) -> list[Surroundings]:
    """For some members of a population.

    Parameters
    ----------
    population : Population
    stars : ndarray
        Their indices.
    misfits : ndarray
        Which members are unlike the PSF, and so are masked as well as subtracted.
    subtract : bool
        If false, every neighbour is masked and none is subtracted.
    """
    scene, sources = population.scene, population.sources[stars]
    canvas, psf, half = scene.canvas, scene.psf, scene.psf.raster.cutout_centre

    def cut(image: Array) -> Array:
        return stamps(image, scene.positions[sources], half)[:, :-1, :-1]

    middle = slice(len(psf.uncertainty) // 2 - half, len(psf.uncertainty) // 2 + half)
    own, flux = scene.images(sources, half)[:, :-1, :-1], scene.flux[sources, None, None]
    neighbours = cut(scene.model) - own
    uncertainty = cut(scene.uncertainty) - flux * psf.uncertainty[middle, middle]
    # The noise without the neighbours' photons, which would excuse their brightest pixels.
    sky, photons = cut(canvas.sky_variance), cut(canvas.variance - canvas.sky_variance).clip(0)
    noise = np.sqrt(sky + photons * (own.clip(0) / (np.abs(own) + np.abs(neighbours) + 1e-9)))
    neighbours *= neighbours > _NOTHING * noise
    uncertainty = np.clip(uncertainty, 0, neighbours)

    outshone = uncertainty > _SUBTRACTED_SIGMA * noise
    if not subtract:
        outshone = neighbours > _UNSUBTRACTED_SIGMA * noise
    others = np.setdiff1d(population.sources[misfits], sources)
    stray = cut(scene.only(others).model) > _MISFITTED_SIGMA * np.hypot(noise, _LEEWAY * own)
    reasons = [
        cut(canvas.mask),
        outshone * NEIGHBOUR,
        stray * STRAY_LIGHT,
        _outliers(population, sources),
    ]
    masks = np.select([bits > 0 for bits in reasons], reasons).astype(np.uint8)
    scale, places = canvas.unit * subtract, np.rint(scene.places[sources]).astype(int).tolist()
    return [
        Surroundings(chip, (x - half, y - half), scale * light, scale * error, mask)
        for (chip, x, y), light, error, mask in zip(
            places, neighbours.astype(float), uncertainty.astype(float), masks, strict=True
        )
    ]


def _outliers(population: Population, stars: Array) -> Array:
    """Around each star, the bits of what the sources, their errors and a smooth sky leave."""
    scene, half = population.scene, population.scene.psf.raster.cutout_centre
    error = np.sqrt(scene.canvas.variance + scene.uncertainty**2 + (_LEEWAY * scene.model) ** 2)
    smooth = ndimage.uniform_filter(scene.residual, 2 * scene.psf.reach(2) + 1)
    wild = scene.residual < -SIGNIFICANT * error
    wild.flat[population.measures.outliers[population.measures.outliers >= 0]] = True
    sigmas = scene.good * (scene.residual - smooth.clip(0)) / error
    wild, sigmas = (stamps(image, scene.positions[stars], half) for image in (wild, sigmas))
    # Light that the opposite side of the star shows too is its own spike or ring.
    opposite = ndimage.maximum_filter(sigmas[:, ::-1, ::-1], (1, 3, 3))
    opposite[:, half - 1 : half + 2, half - 1 : half + 2] = 0
    seeds = (sigmas > SIGNIFICANT) & (sigmas - _LOPSIDEDNESS * opposite > _MISFITTED_SIGMA)
    stray = grown(*(a.reshape(-1, 2 * half + 1) for a in (seeds, sigmas))).reshape(seeds.shape)
    return np.select([stray, wild], [STRAY_LIGHT, OUTLIER])[:, :-1, :-1]
