"""The set of templates that a prior is trained on."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pixelpsf.errors import InputError
from pixelpsf.io.files import sha256
from pixelpsf.io.inputs import Patterns, find_files
from pixelpsf.prior.templates.options import HELD_OUT
from pixelpsf.prior.templates.padding import pad
from pixelpsf.prior.templates.stdpsf import read_grid
from pixelpsf.psf.grid import CENTRING_WINDOW, FINE, PSF_SIZE, Array, PSFGrid
from pixelpsf.psf.layout import GridLayout

# The held-out region grows around this point, given as a fraction of the detector's size.
_HELD_OUT_CENTRE = (0.72, 0.25)
# In pixels: fluxes are matched within this radius, where a library's sky and edge matter little.
CORE_RADIUS = 5


@dataclass(frozen=True)
class TemplateSet:
    """The templates of a prior, before augmentation.

    Attributes
    ----------
    images : ndarray
        Measured templates (n, 101, 101), or ones that need no padding (n, 128, 128); as [y, x].
    held_out : ndarray
        (n,), True for the templates that only validate.
    provenance : dict
        What they were made from, as JSON values.
    detector, filter : str or None
        What they are of, if known.
    layout : GridLayout or None
        The nodes of their grid on the detector, if they have one.
    field_planes : ndarray or None
        The mean padded ePSF (nodes, 128, 128) at each of those nodes.
    focus_ratios : ndarray or None
        Optical models (m, 128, 128), each defocused over focused. One multiplies each draw.
    wing_patterns : ndarray or None
        Optical models (m, 128, 128) over their radial profile. One multiplies each draw's padding.
    psf_grid : PSFGrid
        How the samples lie on the pixels.
    centring_window : float
        The sigma, in pixels, of the window whose centroid is a template's centre.
    """

    images: Array
    held_out: Array
    provenance: dict[str, Any] = field(default_factory=dict)
    detector: str | None = None
    filter: str | None = None
    layout: GridLayout | None = None
    field_planes: Array | None = None
    focus_ratios: Array | None = None
    wing_patterns: Array | None = None
    psf_grid: PSFGrid = FINE
    centring_window: float = CENTRING_WINDOW

    def draw(self, rng: np.random.Generator, n: int, held_out: bool = False) -> Array:
        """Draw padded templates (n, 128, 128) from the training ones, or from those held out."""
        images = self.images[rng.choice(np.flatnonzero(self.held_out == held_out), n)]
        if images.shape[-1] != PSF_SIZE:
            patterns = None if self.wing_patterns is None else rng.choice(self.wing_patterns, n)
            images = pad(images, rng, patterns)
        return images if self.focus_ratios is None else images * rng.choice(self.focus_ratios, n)


def unanimous(values: Iterable[Any]) -> Any:
    """Give the value that all of them share, or None if they differ."""
    distinct = set(values)
    return distinct.pop() if len(distinct) == 1 else None


def held_out_planes(layout: GridLayout, fraction: float) -> Array:
    """Choose a fraction of a grid's planes for validation, and return their mask (planes,).

    They form one compact region. A random split would leak, since neighbours are near copies.
    """
    distance = np.linalg.norm(layout.unit_positions() - _HELD_OUT_CENTRE, axis=1)
    return distance.argsort(kind="stable").argsort() < max(1, round(fraction * len(layout)))


def read_templates(input: Patterns, held_out: float = HELD_OUT) -> TemplateSet:
    """Read template files as one set.

    Parameters
    ----------
    input : str, Path or list
        STDPSF or STDPBF files, folders or globs.
    held_out : float
        The fraction of the detector that is kept for validation: the same region in each file.

    Returns
    -------
    TemplateSet
        Every plane (n, 101, 101). It has a layout only if all files share one.
    """
    paths = find_files(input)
    grids = [read_grid(path) for path in paths]
    split = np.concatenate(
        [np.tile(held_out_planes(grid.layout, held_out), len(grid.planes)) for grid in grids]
    )
    if len(split) < 2:
        raise InputError("training needs at least 2 templates, so that one can be held out")
    if split.all():  # Files of one plane each have no regions to tell apart.
        split = np.arange(len(split)) < max(1, int(held_out * len(split)))
    layout, planes = unanimous(grid.layout for grid in grids), None
    if layout is not None:
        # Files differ in the radius of their unit flux, so they are put on one scale first.
        scaled = (FINE.normalise(pad(grid.planes.mean(0)), CORE_RADIUS) for grid in grids)
        planes = np.asarray(sum(scaled)) / len(grids)
    return TemplateSet(
        images=np.concatenate([grid.planes.reshape(-1, *grid.planes.shape[2:]) for grid in grids]),
        held_out=split,
        provenance={"files": [{"name": path.name, "sha256": sha256(path)} for path in paths]},
        detector=unanimous(grid.layout.detector for grid in grids),
        layout=layout,
        field_planes=planes,
    )
