"""One PSF at a glance: its width and shape, picture, uncertainty and profile."""

import io
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import ndimage

from pixelpsf.psf.plotting import FONT_SIZE, PSF_DEPTH, blank, log_coloured, place_axes
from pixelpsf.psf.raster import Array, Raster, Shape

# In dots: a panel's side, and the room for labels to its left and below it.
_SIDE, _LEFT, _BELOW = 200, 52, 44
_DECADES = ("1", "0.1", "0.01", "1e-3", "1e-4", "1e-5", "1e-6")


@dataclass(frozen=True, eq=False)
class Portrait:
    """A PSF with its uncertainty, to be drawn.

    Attributes
    ----------
    place : str
        Where it holds, in words.
    draws : ndarray
        (n, side, side), centred on sample `side // 2`.
    oversampling : int
        Their samples per pixel.
    pixel_scale : float or None
        Arcsec, if known.
    whole : ndarray or None
        The mean on whole pixels, if the draws are only its core.
    """

    place: str
    draws: Array
    oversampling: int
    pixel_scale: float | None = None
    whole: Array | None = None

    @cached_property
    def mean(self) -> Array:
        """The draws' mean, (side, side)."""
        return self.draws.mean(0, dtype=float)

    @cached_property
    def spread(self) -> Array | None:
        """The draws' standard deviation (side, side); None for a single draw."""
        return self.draws.std(0, ddof=1) if len(self.draws) > 1 else None

    @property
    def uncertainty(self) -> float | None:
        """The largest standard deviation, over the peak."""
        return None if self.spread is None else float(self.spread.max() / self.mean.max())

    @cached_property
    def shape(self) -> Shape | None:
        """The mean's FWHM and ellipticity; None if the array is too small to hold the core."""
        return Raster(self.oversampling).core_shape(self.mean)

    def figure(self) -> Figure:
        """Draw the mean, the standard deviation and their radial profiles, on one log scale."""
        peak, tiles = self.mean.max(), []
        for title, image in (("PSF", self.mean), ("Standard deviation", self.spread)):
            if image is not None:
                tiles.append((title, log_coloured(image, peak), self.oversampling))
        if self.whole is not None:
            tiles.append(("All of it", log_coloured(self.whole, self.whole.max()), 1))
        step = _LEFT + _SIDE
        figure = blank(len(tiles) * step + step + 80, _BELOW + _SIDE + 28)
        for column, (title, colours, oversampling) in enumerate(tiles):
            axes = place_axes(figure, column * step + _LEFT, _BELOW, _SIDE, _SIDE)
            low, high = (np.array([0, len(colours)]) - len(colours) // 2 - 0.5) / oversampling
            axes.imshow(colours, origin="lower", extent=(low, high, low, high))
            _label(axes, title, "Pixels")
        self._profile(place_axes(figure, len(tiles) * step + _LEFT + 8, _BELOW, _SIDE + 56, _SIDE))
        return figure

    def png(self) -> bytes:
        """Render `figure` as the content of a PNG file."""
        self.figure().savefig(stream := io.BytesIO(), format="png")
        return stream.getvalue()

    def _profile(self, axes: Axes) -> None:
        reach = len(self.mean) // 2
        offsets = np.arange(len(self.mean)) - reach
        rings, shown = np.hypot(offsets, offsets[:, None]).round().astype(int), np.arange(reach + 1)
        for label, image in (("PSF", self.mean), ("Standard deviation", self.spread)):
            if image is not None:
                profile = ndimage.mean(image, rings, shown) / self.mean.max()
                decades = np.log10(np.maximum(profile, PSF_DEPTH**2))
                axes.plot(shown / self.oversampling, decades, label=label)
        axes.set_yticks(-np.arange(len(_DECADES)), _DECADES)
        axes.set(xlim=(0, reach / self.oversampling), ylim=(1 - len(_DECADES), 0.2))
        axes.legend(loc="upper right", fontsize=FONT_SIZE, frameon=False)
        _label(axes, "Mean in rings, over the peak", "Radius in pixels")


def _label(axes: Axes, title: str, x_label: str) -> None:
    axes.set_title(title, fontsize=FONT_SIZE + 1, y=1)
    axes.set_xlabel(x_label, fontsize=FONT_SIZE)
    axes.locator_params("x", nbins=4)
