"""The curves of growth of stars before and after PSF matching, beside that of the target PSF."""

from itertools import islice

import numpy as np
from astropy.stats import mad_std
from astropy.table import Table

from pixelpsf.images.dataset import CutoutDataset
from pixelpsf.psf.grid import Array
from pixelpsf.psf.matching import Stack
from pixelpsf.scene.candidates import coords_of

# The sky is the median in an annulus from the outermost aperture to this multiple of its radius.
_SKY_REACH = 1.5
# At most this many stars are measured, each with this fraction of the median flux of the ten best.
_MAX_STARS, _MIN_FLUX = 40, 0.1
# A star is isolated if the candidates near its apertures have under this fraction of its flux.
_MAX_CONTAMINATION = 0.02


def growth_stars(dataset: CutoutDataset, radius: float) -> Table:
    """Choose the bright stars to measure. Crowded ones are left out, unless all are crowded."""
    candidates = dataset.candidates
    coords, flux = coords_of(candidates), np.fmax(candidates["flux"].value, 0)

    def isolated(row: int) -> bool:
        chip, dx, dy = (coords - coords[row]).T
        near = (chip == 0) & (np.hypot(dx, dy) < _SKY_REACH * radius)
        return bool(flux[near].sum() < (1 + _MAX_CONTAMINATION) * flux[row])

    rows = dataset.brightest_first(dataset.field_rows)
    rows = list(islice(filter(isolated, rows), _MAX_STARS)) or rows[:_MAX_STARS]
    return candidates[[row for row in rows if flux[row] >= _MIN_FLUX * np.median(flux[rows[:10]])]]


def curves_of_growth(
    before: Array, after: Array, target: Stack, position: tuple[float, float], radii: Array
) -> list[Array]:
    """Measure a star on two images, and the target PSF on the same pixels and in the same way.

    The list has one array (3, radii) of fractions of the flux within the last radius. It is empty
    if the star is too near an edge, or has no flux.
    """
    from photutils.aperture import CircularAperture  # Slow to import.

    (x, y), reach = position, int(_SKY_REACH * radii[-1]) + 1
    columns, rows = (round(at) + np.arange(-reach, reach + 1) for at in position)
    if min(columns[0], rows[0]) < 0 or columns[-1] >= after.shape[1] or rows[-1] >= len(after):
        return []
    window = np.ix_(rows, columns)
    stamps = np.array([before[window], after[window], *target.at(columns - x, rows - y)])
    distances = np.hypot(columns - x, rows[:, None] - y)
    annulus = (distances > radii[-1]) & (distances < _SKY_REACH * radii[-1])
    stamps -= np.median(stamps[:, annulus], axis=1)[:, None, None]
    apertures = [CircularAperture((x - columns[0], y - rows[0]), r).to_mask() for r in radii]
    fluxes = np.einsum("syx,ryx->sr", stamps, [a.to_image(annulus.shape) for a in apertures])
    return [fluxes / fluxes[:, -1:]] if (fluxes[:, -1] > 0).all() else []


def growth_table(radii: Array, curves: list[Array]) -> Table:
    """Tabulate the stars' median curves, and the median and scatter of `after / target`."""
    names = ("radius", "before", "after", "target", "ratio", "ratio_scatter")
    if not curves:
        return Table(names=names, meta={"NSTARS": 0})
    ratios = np.array([after / target for _, after, target in curves])
    columns = [radii, *np.median(curves, 0), np.median(ratios, 0), mad_std(ratios, 0)]
    return Table(columns, names=names, units={"radius": "pix"}, meta={"NSTARS": len(curves)})
