"""Where a chip's pixels lie on the detector and on the sky."""

import contextlib
import io
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from astropy import log
from astropy.coordinates import (
    ICRS,
    BarycentricMeanEcliptic,
    BaseCoordinateFrame,
    Galactic,
    SkyCoord,
)
from astropy.io import fits
from astropy.time import Time
from astropy.wcs import WCS, NoConvergence
from astropy.wcs.utils import wcs_to_celestial_frame
from numpy.typing import ArrayLike

from pixelpsf.images.header import readable_cards
from pixelpsf.psf.grid import Array

# In pixels: no distortion moves a place on a chip this far off it.
_MAX_DISTORTION = 300

# The Digitized Sky Survey's plate solution: how its keywords begin, and those that it cannot lack.
_PLATE_CARDS = "PLT", "CNPIX", "PPO", "XPIXELSZ", "YPIXELSZ", "AMD"
_REQUIRED_PLATE_CARDS = "PLTRAH", "PPO3", "XPIXELSZ", "AMDX1", "AMDY1"


@dataclass(frozen=True, eq=False)
class Geometry:
    """Where a chip lies on its detector and on the sky.

    Attributes
    ----------
    shape : tuple[int, int]
        (rows, columns) of the array as stored.
    origin : tuple[float, float]
        Detector (x, y) of its first pixel; non-zero for a subarray.
    wcs : WCS or None
        With two celestial axes, and any distortion.
    nominal_scale : float or None
        Arcsec, the side of the pixel that photometric zero points refer to.
    """

    shape: tuple[int, int]
    origin: tuple[float, float] = (0.0, 0.0)
    wcs: WCS | None = None
    nominal_scale: float | None = None

    @property
    def middle(self) -> tuple[float, float]:
        """The 0-based (x, y) of its array's centre."""
        return (self.shape[1] - 1) / 2, (self.shape[0] - 1) / 2

    def contains(self, x: ArrayLike, y: ArrayLike) -> Array:
        """Tell which 0-based positions lie on the array, out to its pixels' edges."""
        x, y = np.add(x, 0.5), np.add(y, 0.5)
        return (x >= 0) & (x < self.shape[1]) & (y >= 0) & (y < self.shape[0])

    def to_sky(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Convert pixels to the sky, distortion included.

        Parameters
        ----------
        x, y : ndarray
            (n,), 0-based.

        Returns
        -------
        ra, dec : ndarray
            ICRS degrees, whatever the WCS's own system; NaN without a WCS.
        """
        if self.wcs is None or not len(x):
            return np.full(len(x), np.nan), np.full(len(x), np.nan)
        world, axes = self.wcs.all_pix2world(x, y, 0), self.wcs.wcs
        return _transform(world[axes.lng], world[axes.lat], _sky_frame(self.wcs), ICRS())

    def _to_world(self, ra: Array, dec: Array) -> list[Array]:
        """Convert ICRS degrees to the WCS's own system, in the order of its axes."""
        assert self.wcs is not None
        longitude, latitude = _transform(ra, dec, ICRS(), _sky_frame(self.wcs))
        return [latitude, longitude] if self.wcs.wcs.lng else [longitude, latitude]

    def to_pixels(self, ra: Array, dec: Array) -> tuple[Array, Array]:
        """Convert the sky to pixels, distortion included.

        Parameters
        ----------
        ra, dec : ndarray
            (n,), ICRS degrees.

        Returns
        -------
        x, y : ndarray
            0-based; NaN without a WCS, or far from the chip, where the distortion has no inverse.
        """
        pixels = np.full((len(ra), 2), np.nan)
        if self.wcs is not None and len(ra):
            world = np.column_stack(self._to_world(ra, dec))
            rough = self.wcs.wcs_world2pix(world, 0)
            size = np.array(self.shape[::-1])
            near = (np.abs(rough - size / 2) < size / 2 + _MAX_DISTORTION).all(1)
            for row in np.flatnonzero(near):
                with contextlib.suppress(NoConvergence):
                    pixels[row] = self.wcs.all_world2pix(world[row : row + 1], 0, tolerance=1e-6)
        return pixels[:, 0], pixels[:, 1]

    def project(self, ra: Array, dec: Array) -> tuple[Array, Array]:
        """Convert the sky to pixels without the distortion, which is exact for a mosaic.

        Parameters
        ----------
        ra, dec : ndarray
            ICRS degrees, at any distance from the chip.

        Returns
        -------
        x, y : ndarray
            0-based.
        """
        assert self.wcs is not None
        x, y = self.wcs.wcs_world2pix(*self._to_world(ra, dec), 0)
        return x, y

    def pixel_matrix(self, x: Array, y: Array) -> Array:
        """Compute the Jacobian of the sky by the pixels, distortion included.

        Parameters
        ----------
        x, y : ndarray
            (n,), 0-based.

        Returns
        -------
        ndarray
            (n, 2, 2): arcsec (east, north) for a step of one pixel along (x, y).
        """
        columns = []
        for dx, dy in ((2, 0), (0, 2)):
            (ra0, dec0), (ra1, dec1) = self.to_sky(x - dx, y - dy), self.to_sky(x + dx, y + dy)
            east = ((ra1 - ra0 + 180) % 360 - 180) * np.cos(np.radians((dec0 + dec1) / 2))
            columns.append(np.stack([east, dec1 - dec0], -1) * 3600 / 4)
        return np.stack(columns, -1)

    @property
    def middle_matrix(self) -> Array:
        """The `pixel_matrix` (2, 2) of the middle pixel."""
        y, x = np.array(self.shape)[:, None] / 2
        return self.pixel_matrix(x, y)[0]

    @property
    def pixel_scale(self) -> float | None:
        """Arcsec, the side of a square with the middle pixel's area; None without a WCS."""
        if self.wcs is None:
            return None
        return float(np.sqrt(abs(np.linalg.det(self.middle_matrix))))

    def pixel_area(self, x: Array, y: Array) -> Array:
        """The sky area of the pixels at 0-based (x, y) over the nominal one; NaN without a WCS."""
        if self.wcs is None:
            return np.full(len(x), np.nan)
        nominal = abs(np.linalg.det(self.wcs.pixel_scale_matrix * 3600))
        if self.nominal_scale:
            nominal = self.nominal_scale**2
        return np.abs(np.linalg.det(self.pixel_matrix(x, y))) / nominal

    def direction_of(self, position_angle: float) -> float:
        """Convert degrees east of north to degrees counter-clockwise from +y, at mid-image."""
        on_sky = np.sin(np.radians(position_angle)), np.cos(np.radians(position_angle))
        right, up = np.linalg.solve(self.middle_matrix, on_sky)
        return float(np.degrees(np.arctan2(-right, up)))


def bounding_geometry(frames: Sequence[dict[int, Geometry]]) -> dict[int, Geometry]:
    """Find the part of each chip that spans its arrays in several frames.

    Parameters
    ----------
    frames : sequence of dict[int, Geometry]
        Each frame's chips, by number.

    Returns
    -------
    dict[int, Geometry]
        The bounding box on the detector, with no WCS.
    """
    chips = {}
    for number in sorted({number for frame in frames for number in frame}):
        arrays = [frame[number] for frame in frames if number in frame]
        low = np.min([array.origin for array in arrays], 0)
        high = np.max([np.add(array.origin, array.shape[::-1]) for array in arrays], 0)
        columns, rows = np.ceil(high - low).astype(int).tolist()
        chips[number] = Geometry((rows, columns), (float(low[0]), float(low[1])))
    return chips


def _sky_frame(wcs: WCS) -> BaseCoordinateFrame:
    """The WCS's coordinate frame. Raises ValueError for one unknown, such as apparent places."""
    axes = wcs.wcs
    if axes.lngtyp == "ELON":  # astropy would go by RADESYS alone.
        equinox = axes.equinox if np.isfinite(axes.equinox) else 2000.0
        return BarycentricMeanEcliptic(equinox=Time(equinox, format="jyear"))
    if axes.lngtyp == "GLON":
        return Galactic()
    if axes.lngtyp != "RA":
        raise ValueError(axes.lngtyp)
    # Headers say FK5 at J2000 of what was tied to an ICRS catalogue. The two differ by 0.03".
    return ICRS() if (axes.radesys, axes.equinox) == ("FK5", 2000) else wcs_to_celestial_frame(wcs)


def _transform(
    longitude: Array, latitude: Array, old: BaseCoordinateFrame, new: BaseCoordinateFrame
) -> tuple[Array, Array]:
    """Transform degrees from one coordinate frame to another."""
    if old.name == new.name:
        return longitude, latitude
    places = SkyCoord(longitude, latitude, unit="deg", frame=old).transform_to(new, False).spherical
    return places.lon.deg, places.lat.deg


def celestial(wcs: object) -> WCS | None:
    """Copy the first two axes of a WCS, if they are on the sky in a known system; else None."""
    if isinstance(wcs, WCS) and wcs.naxis >= 2:
        with contextlib.suppress(ValueError):
            _sky_frame(axes := wcs.deepcopy() if wcs.naxis == 2 else wcs.sub(2))
            return axes
    return None


@contextlib.contextmanager
def _silence_astropy() -> Iterator[None]:
    """Hide what astropy both warns and logs about the headers of archive files."""
    level = log.level
    log.setLevel("ERROR")
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        log.setLevel(level)


def _drop_cards(header: fits.Header, *prefixes: str) -> fits.Header:
    """Copy a header without the keywords that start with any of the prefixes."""
    kept = [card for card in header.cards if not card.keyword.startswith(prefixes)]
    return fits.Header(kept, copy=True)


def read_wcs(header: fits.Header, hdus: fits.HDUList | None) -> WCS | None:
    """Read a header's celestial WCS, without its lookup tables if those are missing or broken.

    Parameters
    ----------
    header : Header
        It may have invalid or repeated cards.
    hdus : HDUList or None
        The file that holds the distortion's lookup tables.

    Returns
    -------
    WCS or None
        With two axes; None if the header has no usable one.
    """
    # Of repeated cards wcslib would take the last, where astropy and we take the first.
    firsts = {card.keyword: card for card in reversed(list(readable_cards(header)))}
    header = fits.Header([*firsts.values()][::-1])
    for key in (*header["CTYPE?"], *header["RADE*SYS"]):
        header[key] = str(header[key]).upper()
    if not all(isinstance(header.get(key), int | float) for key in _REQUIRED_PLATE_CARDS):
        header = _drop_cards(header, *_PLATE_CARDS)  # wcslib crashes on part of a plate's solution.
        if "CTYPE1" not in header:
            return None
    bare = _drop_cards(header, "CPDIS", "CPERR", "DP1", "DP2", "D2IM", "AXISCORR")
    for candidate in (header.copy(), bare):
        with _silence_astropy(), contextlib.suppress(Exception):
            wcs = WCS(candidate, hdus, naxis=2)
            wcs.all_pix2world([[0, 0]], 0)
            return celestial(wcs)
    return None


def pack_wcs(wcs: WCS) -> Array:
    """Serialise a WCS with its lookup tables, as a FITS file's bytes in a uint8 array."""
    stream = io.BytesIO()
    wcs.to_fits(relax=True).writeto(stream, output_verify="ignore")
    return np.frombuffer(stream.getvalue(), np.uint8)


def unpack_wcs(packed: Array) -> WCS | None:
    """Restore a WCS from the array that `pack_wcs` made."""
    with fits.open(io.BytesIO(packed.tobytes())) as hdus:
        return read_wcs(hdus[0].header, hdus)
