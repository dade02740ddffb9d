"""The far wings of bright stars, and the saturated stars that a scene cannot fit by their cores."""

from dataclasses import replace

import numpy as np

from pixelpsf.field.correction import WingCorrection
from pixelpsf.images.cutout import SATURATED
from pixelpsf.psf.draws import PSFDraws
from pixelpsf.psf.grid import Array, PSFGrid
from pixelpsf.psf.growth import growth_radii
from pixelpsf.scene.canvas import stamp_indices, stamps
from pixelpsf.scene.scene import Scene

# The radius out to which wings are subtracted, in units of a cutout's side.
_REACH = 4


class BrightStars:
    """The wings of a frame's PSF `draws`, and the saturated stars that their `correction` used.

    `wings` is the mean light per pixel at radii of 0, 1, 2... pixels, less that at the last radius.
    The fitted sky takes up that constant, and a star's model ends without a step.
    """

    def __init__(self, draws: PSFDraws, correction: WingCorrection | None) -> None:
        psf_grid = PSFGrid(draws.oversampling)
        edges, radii = growth_radii(psf_grid), np.arange(_REACH * psf_grid.cutout_size + 1)
        light = np.diff(draws.encircled_energy(edges).mean(0)) / np.diff(np.pi * edges**2)
        wings = np.interp(radii, (edges[1:] + edges[:-1]) / 2, light) / draws.enclosed
        self.wings = (wings - wings[-1]).clip(0)
        stars = np.zeros((0, 4)) if correction is None else correction.saturated
        self._stars = stars * (1, 1, 1, draws.enclosed)

    def saturated_on(self, empty: Scene, chip: int, shift: Array) -> Scene:
        """Add the saturated stars to an empty scene, whose (x, y) plus `shift` are the chip's.

        A star on the canvas becomes a source if its whole core is saturated; otherwise the scene
        can fit it. The wings of a star beyond the canvas become part of the sky.
        """
        canvas, stars = empty.canvas, self._stars[self._stars[:, 0] == chip]
        positions, flux = stars[:, 1:3] - shift, stars[:, 3] / canvas.unit
        inside = (canvas.clip_positions(positions) == positions).all(1)
        cores = stamps(canvas.mask, positions, int(empty.psf.radius)) & SATURATED > 0
        held, sky = inside & cores.all((1, 2)), empty.sky.copy()
        for position, amount in zip(positions[~inside], flux[~inside], strict=True):
            sky += amount * self._render(position, sky.shape)
        # The scene centres a source's far wings on a pixel, which would leave a dipole.
        for position, amount in zip(positions[held], flux[held], strict=True):
            change = self._render(position, sky.shape) - self._render(np.rint(position), sky.shape)
            change.flat[
                stamp_indices(sky.shape, position[None], empty.psf.psf_grid.cutout_centre)
            ] = 0
            sky += amount * change
        return replace(empty, sky=sky).with_sources(positions[held], flux[held])

    def _render(self, position: Array, shape: tuple[int, ...]) -> Array:
        y, x = np.indices(shape, sparse=True)
        radii = np.hypot(x - position[0], y - position[1])
        return np.interp(radii, np.arange(len(self.wings)), self.wings)
