"""Simulated dithers of one patch of sky, and the mosaic that is drizzled from them."""

from collections.abc import Iterator, Sequence

import numpy as np
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from drizzle.resample import Drizzle
from scipy import ndimage

from pixelpsf.field.options import Drizzling
from pixelpsf.images.geometry import Geometry
from pixelpsf.images.reading import describe_image
from pixelpsf.training.simulation.frames import PSFField, add_cosmic_ray, add_star
from pixelpsf.training.simulation.stars import SKY, add_noise

_CD = ("CD1_1", "CD1_2", "CD2_1", "CD2_2")
# Pixels of an exposure to each side of a source, where only those are drizzled.
_WINDOW = 48
_COSMIC_RAY = 4096


def pointed(
    template: fits.HDUList, name: str, east: float, north: float, roll: float = 0
) -> fits.HDUList:
    """A copy of an exposure, moved by some arcsec and turned by some degrees about its middle."""
    hdus = fits.HDUList([hdu.copy() for hdu in template])
    hdus[0].header.update(ROOTNAME=name, SIMDATA=True)
    headers = [hdu.header for hdu in hdus if hdu.name == "SCI"]
    middle = np.mean([(header["CRVAL1"], header["CRVAL2"]) for header in headers], 0)
    stretch, angle = np.array([np.cos(np.radians(middle[1])), 1]), np.radians(roll)
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    for header in headers:
        offset = turn @ ((np.array([header["CRVAL1"], header["CRVAL2"]]) - middle) * stretch)
        header["CRVAL1"], header["CRVAL2"] = (
            middle + (offset + np.array([east, north]) / 3600) / stretch
        )
        matrix = turn @ np.reshape([header.get(key, 0.0) for key in _CD], (2, 2))
        header.update(zip(_CD, matrix.ravel(), strict=True))
    return hdus


def _chips(hdus: fits.HDUList) -> Iterator[tuple[int, int, Geometry]]:
    """Each one's EXTVER, number and geometry."""
    for version, (number, geometry) in enumerate(describe_image(hdus).chips.items(), 1):
        yield version, number, geometry


def expose(
    hdus: fits.HDUList,
    field: PSFField,
    stars: Table,
    rng: np.random.Generator | None,
    rays: int = 0,
) -> fits.HDUList:
    """A copy with these stars (`ra`, `dec`, `electrons`) in it. Without `rng` there is no sky, no
    noise, and the flags stay. Half of each chip's cosmic `rays` are flagged."""
    hdus = fits.HDUList([hdu.copy() for hdu in hdus])
    for version, number, geometry in _chips(hdus):
        image, (x, y) = (
            np.zeros(geometry.shape, np.float32),
            geometry.to_pixels(stars["ra"], stars["dec"]),
        )
        seen = geometry.contains(x, y)
        # Flat-fielding leaves a larger pixel with less of a star's light.
        fluxes = stars["electrons"][seen] / geometry.pixel_area(x[seen], y[seen])
        for column, row, flux in zip(x[seen], y[seen], fluxes, strict=True):
            psf = field(number, column + geometry.origin[0], row + geometry.origin[1])
            add_star(image, psf, column, row, flux)
        if rng is not None:
            flags = hdus["DQ", version].data = np.zeros(geometry.shape, np.int16)
            for _ in range(rays):
                add_cosmic_ray(image, flags, rng)
            image, variance = add_noise(image + SKY, rng)
            hdus["ERR", version].data = np.sqrt(variance, dtype=np.float32)
        hdus["SCI", version].data = image.astype(np.float32)
    return hdus


def grid_around(exposure: fits.HDUList, pixel_scale: float) -> Geometry:
    """A north-up grid that holds an exposure."""
    corners = np.concatenate(
        [g.wcs.calc_footprint(axes=g.shape[::-1]) for *_, g in _chips(exposure) if g.wcs]
    )
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], corners.mean(0)
    wcs.wcs.cd = np.diag([-1, 1]) * pixel_scale / 3600
    pixels = wcs.wcs_world2pix(corners, 0)
    wcs.wcs.crpix = -pixels.min(0).round()
    columns, rows = np.ptp(pixels, axis=0).astype(int).tolist()
    return Geometry((rows, columns), wcs=wcs)


def drizzled(
    exposures: Sequence[fits.HDUList],
    grid: Geometry,
    drizzling: Drizzling,
    around: Table | None = None,
    dropped: int = _COSMIC_RAY,
) -> fits.HDUList:
    """The mosaic in electrons per second, with a header like AstroDrizzle's but no HDRTAB.

    To save time, only the pixels `around` some sources may be drizzled. `dropped` are the flags
    that leave a pixel out.
    """
    assert grid.wcs is not None
    output = Drizzle(drizzling.kernel, out_shape=grid.shape, disable_ctx=True)
    primary, count = fits.PrimaryHDU(header=exposures[0][0].header), 0
    for hdus in exposures:
        time = hdus[0].header["EXPTIME"]
        for version, _, chip in _chips(hdus):
            ratio, count = (grid.pixel_scale or 1) / (chip.pixel_scale or 1), count + 1
            cards = {"DATA": f"{hdus[0].header['ROOTNAME']}_flt.fits[sci,{version}]", "DEXP": time}
            cards |= {"KERN": drizzling.kernel, "PIXF": drizzling.pixfrac, "WTSC": 1}
            primary.header.update({f"D{count:03d}{key}": value for key, value in cards.items()})
            for window in _windows(chip, around):
                y, x = np.mgrid[window]
                pixmap = np.stack(grid.project(*chip.to_sky(x.ravel(), y.ravel())), -1)
                output.add_image(
                    *(hdus["SCI", version].data[window] / time, time, pixmap.reshape(*x.shape, 2)),
                    weight_map=time * (hdus["DQ", version].data[window] & dropped == 0),
                    pixfrac=drizzling.pixfrac,
                    pixel_scale_ratio=ratio,
                    iscale=ratio**2,
                )
    primary.header.update(NDRIZIM=count, EXPTIME=sum(e[0].header["EXPTIME"] for e in exposures))
    science = fits.ImageHDU(output.out_img, grid.wcs.to_header(), "SCI")
    science.header["BUNIT"] = "ELECTRONS/S"
    return fits.HDUList([primary, science, fits.ImageHDU(output.out_wht, name="WHT")])


def _windows(chip: Geometry, sources: Table | None) -> list[tuple[slice, slice]]:
    """Parts of a chip that hold the pixels around the sources."""
    wanted = np.full(chip.shape, sources is None)
    if sources is not None:
        x, y = chip.to_pixels(sources["ra"], sources["dec"])
        for column, row in np.array([x, y]).T[chip.contains(x, y)].astype(int).clip(_WINDOW):
            wanted[row - _WINDOW : row + _WINDOW, column - _WINDOW : column + _WINDOW] = True
    return ndimage.find_objects(ndimage.label(wanted)[0])
