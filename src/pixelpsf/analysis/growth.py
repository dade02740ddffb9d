"""The curves of growth of stars before and after PSF matching, beside that of the target PSF."""

import numpy as np
from astropy.stats import mad_std
from astropy.table import Table

from pixelpsf.psf.grid import Array
from pixelpsf.psf.matching import Stack

# The sky is the median in an annulus from the outermost aperture to this multiple of its radius.
_SKY_REACH = 1.5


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
