"""Build star cutouts: subtract the neighbouring sources and add their uncertainty to the noise."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from pixelpsf.images.cutout import NEIGHBOUR, OUTLIER, STRAY_LIGHT, Cutout
from pixelpsf.images.frame import Frame
from pixelpsf.psf.grid import Array
from pixelpsf.scene.canvas import stamps
from pixelpsf.scene.peaks import DETECTION_SIGMA, GROWTH_SIGMA
from pixelpsf.scene.population import Population

# Thresholds for masking a neighbour's pixels, in units of the pixel noise. They apply, in order, to
# the uncertainty of a subtracted neighbour, to the light of a non-stellar neighbour (which the PSF
# cannot fit), and to the light of any neighbour when subtraction is off.
_SUBTRACTED_SIGMA, _MISFITTED_SIGMA, _UNSUBTRACTED_SIGMA = 3.0, 2.0, 0.5
# Neighbour light below this many sigma is rounding error from removing the star, and is set to 0.
_NEGLIGIBLE_SIGMA = 0.03
# A star's pixels may differ from the PSF by this fraction, as in a coadd, without being masked.
_PSF_TOLERANCE = 0.1
# The maximum brightness ratio between a diffraction spike and the spike opposite to it.
_MAX_ASYMMETRY = 2


@dataclass(frozen=True, eq=False)
class Surroundings:
    """The fitted light of neighbouring sources, and the pixels to mask, in one star's cutout."""

    chip: int
    corner: tuple[int, int]  # The 0-based (x, y) of the cutout's first pixel on the chip.
    neighbours: Array  # The light of the other sources, in the frame's unit.
    uncertainty: Array  # The standard deviation of `neighbours`.
    mask: Array  # Mask bits to apply in addition to the frame's mask.

    def cutout(self, frame: Frame) -> Cutout:
        """Return the star's cutout from `frame`, using that frame's current noise model."""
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
    """Return the light to subtract and the pixels to mask in the cutout of each of `stars`.

    `stars` indexes `population.sources`. `non_stellar` marks those sources that do not match the
    PSF, which are also masked. If `subtract` is false, all neighbours are masked, not subtracted.
    """
    scene, sources = population.scene, population.sources[stars]
    canvas, half = scene.canvas, scene.psf.psf_grid.cutout_centre

    def cut(image: Array) -> Array:
        return stamps(image, scene.positions[sources], half)

    target = scene.images(sources, half)
    neighbours = cut(scene.model) - target
    # Exclude the neighbours' photon noise, or their brightest pixels would escape masking.
    sky, photons = cut(canvas.sky_variance), cut(canvas.variance - canvas.sky_variance).clip(0)
    noise = np.sqrt(sky + photons * (target.clip(0) / (np.abs(target) + np.abs(neighbours) + 1e-9)))
    neighbours *= neighbours > _NEGLIGIBLE_SIGMA * noise
    uncertainty = np.clip(scene.neighbour_uncertainty(sources, half), 0, neighbours)

    contaminated = uncertainty > _SUBTRACTED_SIGMA * noise
    if not subtract:
        contaminated = neighbours > _UNSUBTRACTED_SIGMA * noise
    others = scene.subset(np.setdiff1d(population.sources[non_stellar], sources))
    stray = cut(others.model) > _MISFITTED_SIGMA * np.hypot(noise, _PSF_TOLERANCE * target)
    outliers = _outlier_bits(population, sources)
    reasons = [cut(canvas.mask), contaminated * NEIGHBOUR, stray * STRAY_LIGHT, outliers]
    masks = np.select([bits > 0 for bits in reasons], reasons).astype(np.uint8)
    scale, coords = canvas.unit * subtract, np.rint(scene.coords[sources]).astype(int).tolist()
    # Drop the last row and column, because stamps have an odd size and cutouts an even size.
    light, error = scale * np.array([neighbours, uncertainty], float)[..., :-1, :-1]
    return [
        Surroundings(chip, (x - half, y - half), light[n], error[n], masks[n, :-1, :-1])
        for n, (chip, x, y) in enumerate(coords)
    ]


def _outlier_bits(population: Population, sources: Array) -> Array:
    """Return stamps of mask bits around `sources`, for excess (stray) light and for outliers."""
    scene, half = population.scene, population.scene.psf.psf_grid.cutout_centre
    variance = scene.canvas.variance + scene.uncertainty**2 + (_PSF_TOLERANCE * scene.model) ** 2
    smooth = ndimage.uniform_filter(scene.residual, 2 * scene.psf.reach(2) + 1)
    # Outliers are significant deficits, and pixels that `measure_shapes` rejected.
    outliers = scene.residual < -DETECTION_SIGMA * np.sqrt(variance)
    outliers.flat[population.shapes.outliers[population.shapes.outliers >= 0]] = True
    sigmas = scene.good * (scene.residual - smooth.clip(0)) / np.sqrt(variance)
    outliers, sigmas = (stamps(a, scene.positions[sources], half) for a in (outliers, sigmas))
    # Excess light that also appears on the opposite side of the star is a spike or ring: keep it.
    opposite = ndimage.maximum_filter(sigmas[:, ::-1, ::-1], (1, 3, 3))
    opposite[:, half - 1 : half + 2, half - 1 : half + 2] = 0
    seeds = (sigmas > DETECTION_SIGMA) & (sigmas - _MAX_ASYMMETRY * opposite > _MISFITTED_SIGMA)
    stray = ndimage.binary_propagation(seeds, np.ones((1, 3, 3)), sigmas > GROWTH_SIGMA)
    return np.select([stray, outliers], [STRAY_LIGHT, OUTLIER])
