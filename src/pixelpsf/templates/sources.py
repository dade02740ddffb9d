"""The set of templates that a prior is trained on."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pixelpsf.errors import InputError
from pixelpsf.io.files import sha256
from pixelpsf.io.inputs import Patterns, find_files
from pixelpsf.options.sources import HELD_OUT
from pixelpsf.psf.raster import CENTRING_WINDOW, FINE, PSF_SIZE, Array, Raster
from pixelpsf.templates.layout import GridLayout
from pixelpsf.templates.padding import pad
from pixelpsf.templates.stdpsf import read_grid

# The held-out region grows around this point, given as a fraction of the detector's size.
_HELD_OUT_CENTRE = (0.72, 0.25)
# In pixels: every library is sound within it.
_COMMON_RADIUS = 5


@dataclass(frozen=True)
class TemplateSet:
    """Templates before augmentation.

    Attributes
    ----------
    images : ndarray
        (n, 101, 101) measured templates, or (n, 128, 128) ones that need no padding.
    held_out : ndarray
        (n,) True for those kept out of training.
    layout, field_planes
        The mean padded ePSF (planes, 128, 128) at each grid node, if known.
    focus_ratios : ndarray or None
        Optical (defocused / focused) images that multiply a template.
    wing_patterns : ndarray or None
        Optical images over their radial profile, which multiply the padding.
    raster, centring_window
        How the images are sampled, and how their centre is found.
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
    raster: Raster = FINE
    centring_window: float = CENTRING_WINDOW

    def draw(self, rng: np.random.Generator, n: int, held_out: bool = False) -> Array:
        """`n` random padded templates from one side of the split."""
        images = self.images[rng.choice(np.flatnonzero(self.held_out == held_out), n)]
        if images.shape[-1] != PSF_SIZE:
            patterns = None if self.wing_patterns is None else rng.choice(self.wing_patterns, n)
            images = pad(images, rng, patterns)
        return images if self.focus_ratios is None else images * rng.choice(self.focus_ratios, n)


def held_out_planes(layout: GridLayout, fraction: float) -> Array:
    """One compact detector region. A random split would leak: neighbours are near copies."""
    distance = np.linalg.norm(layout.unit_positions() - _HELD_OUT_CENTRE, axis=1)
    return distance.argsort(kind="stable").argsort() < max(1, round(fraction * len(layout)))


def from_files(input: Patterns, held_out: float = HELD_OUT) -> TemplateSet:
    """Read STDPSF and STDPBF files, and hold out the same detector region in each."""
    paths = find_files(input)
    grids = [read_grid(path) for path in paths]
    split = np.concatenate(
        [np.tile(held_out_planes(grid.layout, held_out), len(grid.planes)) for grid in grids]
    )
    if len(split) < 2:
        raise InputError("training needs at least 2 templates, so that one can be held out")
    if split.all():  # Files of one plane each have no regions to tell apart.
        split = np.arange(len(split)) < max(1, int(held_out * len(split)))
    layouts = {grid.layout for grid in grids}
    detectors = {layout.detector for layout in layouts}
    layout, planes = None, None
    if len(layouts) == 1:
        layout = grids[0].layout
        # Files differ in the radius of their unit flux, so they are put on one scale first.
        total = np.zeros((len(layout), PSF_SIZE, PSF_SIZE), np.float32)
        for grid in grids:
            total += FINE.normalise(pad(grid.planes.mean(0)), _COMMON_RADIUS)
        planes = total / len(grids)
    return TemplateSet(
        images=np.concatenate([grid.planes.reshape(-1, *grid.planes.shape[2:]) for grid in grids]),
        held_out=split,
        provenance={"files": [{"name": path.name, "sha256": sha256(path)} for path in paths]},
        detector=detectors.pop() if len(detectors) == 1 else None,
        layout=layout,
        field_planes=planes,
    )
