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

# The centre (x, y) of the region whose templates are held out, as fractions of the detector's size.
_HELD_OUT_CENTRE = (0.72, 0.25)
# The radius, in pixels, for matching template fluxes. Sky errors and edges matter little within it.
CORE_RADIUS = 5


@dataclass(frozen=True)
class TemplateSet:
    """The template PSFs of a prior, before augmentation.

    `images`, indexed [y, x], are either measured templates (n, 101, 101), which `draw` pads, or
    full-size PSFs (n, 128, 128). Each draw is multiplied by one of `focus_ratios` (m, 128, 128),
    which are defocused optical models divided by focused ones. Its padding is multiplied by one of
    `wing_patterns` (m, 128, 128), which are optical models divided by their radial profile.
    """

    images: Array
    held_out: Array  # A mask (n,) of the templates that are reserved for validation.
    provenance: dict[str, Any] = field(default_factory=dict)  # The origin, as JSON values.
    detector: str | None = None
    filter: str | None = None
    layout: GridLayout | None = None  # The detector positions of the template grid's nodes.
    field_planes: Array | None = None  # The mean padded ePSF (nodes, 128, 128) at each node.
    focus_ratios: Array | None = None
    wing_patterns: Array | None = None
    psf_grid: PSFGrid = FINE
    centring_window: float = CENTRING_WINDOW  # The sigma of the centroid window, in pixels.

    def draw(self, rng: np.random.Generator, n: int, held_out: bool = False) -> Array:
        """Draw padded templates (n, 128, 128) from the training set, or the `held_out` set."""
        images = self.images[rng.choice(np.flatnonzero(self.held_out == held_out), n)]
        if images.shape[-1] != PSF_SIZE:
            patterns = None if self.wing_patterns is None else rng.choice(self.wing_patterns, n)
            images = pad(images, rng, patterns)
        return images if self.focus_ratios is None else images * rng.choice(self.focus_ratios, n)


def common_value(values: Iterable[Any]) -> Any:
    """Return the common value if all `values` are equal, and otherwise None."""
    distinct = set(values)
    return distinct.pop() if len(distinct) == 1 else None


def held_out_planes(layout: GridLayout, fraction: float) -> Array:
    """Return a mask (nodes,) that reserves a `fraction` of a grid's ePSFs for validation.

    The nodes form one compact region. A random split would leak training data into validation,
    because neighbouring ePSFs are nearly identical.
    """
    distance = np.linalg.norm(layout.unit_positions() - _HELD_OUT_CENTRE, axis=1)
    return distance.argsort(kind="stable").argsort() < max(1, round(fraction * len(layout)))


def read_templates(input: Patterns, held_out: float = HELD_OUT) -> TemplateSet:
    """Read every ePSF of some STDPSF or STDPBF files, folders or globs into one `TemplateSet`.

    `held_out` is the fraction of the detector reserved for validation, the same region in each
    file. The set has a layout only if all files have the same layout.
    """
    paths = find_files(input)
    grids = [read_grid(path) for path in paths]
    split = np.concatenate(
        [np.tile(held_out_planes(grid.layout, held_out), len(grid.planes)) for grid in grids]
    )
    if len(split) < 2:
        raise InputError("training needs at least 2 templates, so that one can be held out")
    if split.all():  # Single-ePSF files cannot be split by region, so split by file.
        split = np.arange(len(split)) < max(1, int(held_out * len(split)))
    layout, planes = common_value(grid.layout for grid in grids), None
    if layout is not None:
        # Files use different normalisation radii, so renormalise them before averaging.
        scaled = (FINE.normalise(pad(grid.planes.mean(0)), CORE_RADIUS) for grid in grids)
        planes = np.asarray(sum(scaled)) / len(grids)
    return TemplateSet(
        images=np.concatenate([grid.planes.reshape(-1, *grid.planes.shape[2:]) for grid in grids]),
        held_out=split,
        provenance={"files": [{"name": path.name, "sha256": sha256(path)} for path in paths]},
        detector=common_value(grid.layout.detector for grid in grids),
        layout=layout,
        field_planes=planes,
    )
