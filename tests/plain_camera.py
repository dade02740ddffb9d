"""Simulated images from a camera that no header names: Moffat stars, in counts, with no errors."""

from dataclasses import dataclass

import numpy as np
from astropy.table import Table

from pixelpsf.psf.grid import Array
from pixelpsf.psf.rendering import moffat_pixels

# A drizzled image's exposures are shifted by these parts of a pixel, and combined at this size.
_DITHERS = ((0.0, 0.0), (0.5, 0.0), (0.0, 0.5), (0.5, 0.5))
_DRIZZLED_PIXEL = 0.6


@dataclass(frozen=True)
class PlainCamera:
    """A simulated camera of which nothing is known beforehand.

    Attributes
    ----------
    fwhm, beta : float
        Of the Moffat profile, before the pixel.
    gain : float
        Electrons per count.
    sky, read_noise : float
        Electrons per pixel.
    snr : tuple[float, float]
        The range of the stars' signal to the sky's noise.
    """

    fwhm: float
    beta: float = 3.5
    gain: float = 2.5
    sky: float = 400.0
    read_noise: float = 6.0
    snr: tuple[float, float] = (60.0, 3000.0)

    @property
    def alpha(self) -> float:
        return self.fwhm / (2 * np.sqrt(2 ** (1 / self.beta) - 1))

    def enclosed(self, radius: float) -> float:
        """The fraction of a star's light within a radius, in pixels of one exposure."""
        return 1 - (1 + (radius / self.alpha) ** 2) ** (1 - self.beta)

    def stars(self, n: int, rng: np.random.Generator) -> tuple[Table, int]:
        """Stars on a loose grid (`x`, `y`, and total `flux` in counts), and the image's side."""
        spacing, across = max(40, round(9 * self.fwhm)), int(np.ceil(np.sqrt(n)))
        x, y = spacing * (np.array(np.divmod(np.arange(n), across)) + 1) + rng.uniform(
            -4, 4, (2, n)
        )
        noise = 1.5 * np.hypot(self.fwhm, 0.8) * np.sqrt(self.sky + self.read_noise**2)
        flux = noise * np.exp(rng.uniform(np.log(self.snr[0]), np.log(self.snr[1]), n)) / self.gain
        return Table({"x": x, "y": y, "flux": flux}), spacing * (across + 1)

    def expose(self, stars: Table, side: int, rng: np.random.Generator) -> Array:
        electrons, reach = np.full((side, side), float(self.sky)), round(8 * self.fwhm + 16)
        for x, y, flux in stars.iterrows("x", "y", "flux"):
            columns, rows = (
                np.arange(max(0, round(p) - reach), min(side, round(p) + reach)) for p in (x, y)
            )
            star = moffat_pixels(columns - x, rows - y, self.alpha, self.beta, np.inf)
            electrons[np.ix_(rows, columns)] += flux * self.gain * star
        return (
            rng.poisson(electrons) + rng.normal(0, self.read_noise, electrons.shape)
        ) / self.gain

    def drizzle(
        self, stars: Table, side: int, rng: np.random.Generator
    ) -> tuple[Array, Table, float]:
        """The sum of four dithers on finer pixels, the stars on it, and its pixel size."""
        edges = np.arange(int((side - 1) / _DRIZZLED_PIXEL)) * _DRIZZLED_PIXEL

        def overlaps(shift: float) -> Array:
            starts = np.arange(side) - shift
            return np.diff(np.clip(edges[:, None] - starts, 0, 1), axis=0)

        image = np.zeros((len(edges) - 1,) * 2)
        for dx, dy in _DITHERS:
            moved = Table({"x": stars["x"] + dx, "y": stars["y"] + dy, "flux": stars["flux"] / 4})
            image += overlaps(dy) @ self.expose(moved, side, rng) @ overlaps(dx).T
        places = {axis: (stars[axis] + 0.5) / _DRIZZLED_PIXEL - 0.5 for axis in "xy"}
        return image, Table(places | {"flux": stars["flux"]}), _DRIZZLED_PIXEL
