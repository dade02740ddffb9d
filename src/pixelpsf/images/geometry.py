"""The position of a chip's pixels on the detector and on the sky, and WCS handling."""

import contextlib
import io
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from astropy import coordinates, log
from astropy.coordinates import ICRS, BaseCoordinateFrame, SkyCoord
from astropy.io import fits
from astropy.time import Time
from astropy.wcs import WCS, NoConvergence
from astropy.wcs.utils import wcs_to_celestial_frame
from numpy.typing import ArrayLike

from pixelpsf.images.header import readable_cards
from pixelpsf.psf.grid import Array

# Maximum distortion in pixels. A position further outside the chip than this cannot fall on it.
_MAX_DISTORTION = 300

# Keyword prefixes of a Digitized Sky Survey plate solution, and the keywords that it requires.
_PLATE_CARDS = "PLT", "CNPIX", "PPO", "XPIXELSZ", "YPIXELSZ", "AMD"
_REQUIRED_PLATE_CARDS = "PLTRAH", "PPO3", "XPIXELSZ", "AMDX1", "AMDY1"


@dataclass(frozen=True, eq=False)
class Geometry:
    """The position of a chip's array on the detector and on the sky."""

    shape: tuple[int, int]  # (rows, columns) of the stored array.
    origin: tuple[float, float] = (0.0, 0.0)  # Detector (x, y) of a subarray's first pixel.
    wcs: WCS | None = None  # Has two celestial axes, and includes any distortion.
    nominal_scale: float | None = None  # Pixel size in arcsec that photometric zero points assume.

    @property
    def middle(self) -> tuple[float, float]:
        """The 0-based (x, y) of the array's centre."""
        return (self.shape[1] - 1) / 2, (self.shape[0] - 1) / 2

    def contains(self, x: ArrayLike, y: ArrayLike) -> Array:
        """Return True for the 0-based positions that lie within the array's outer pixel edges."""
        x, y = np.add(x, 0.5), np.add(y, 0.5)
        return (x >= 0) & (x < self.shape[1]) & (y >= 0) & (y < self.shape[0])

    def to_sky(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Convert 0-based pixels to ICRS (ra, dec) in degrees, with distortion; NaN if no WCS."""
        if self.wcs is None or not len(x):
            return np.full(len(x), np.nan), np.full(len(x), np.nan)
        world, axes = self.wcs.all_pix2world(x, y, 0), self.wcs.wcs
        return _transform(world[axes.lng], world[axes.lat], _sky_frame(self.wcs), ICRS())

    def _to_world(self, ra: Array, dec: Array) -> list[Array]:
        """Convert ICRS degrees to the WCS's coordinate system, in the WCS's axis order."""
        assert self.wcs is not None
        longitude, latitude = _transform(ra, dec, ICRS(), _sky_frame(self.wcs))
        return [latitude, longitude] if self.wcs.wcs.lng else [longitude, latitude]

    def to_pixels(self, ra: Array, dec: Array) -> tuple[Array, Array]:
        """Convert ICRS degrees to 0-based pixels (x, y), including distortion.

        The result is NaN without a WCS, or far from the chip, where the distortion has no inverse.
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
        """Convert ICRS degrees to 0-based (x, y), ignoring distortion. Valid far off the chip.

        The result is exact for a mosaic, which has no distortion.
        """
        assert self.wcs is not None
        x, y = self.wcs.wcs_world2pix(*self._to_world(ra, dec), 0)
        return x, y

    def pixel_matrix(self, x: Array, y: Array) -> Array:
        """Return the Jacobians (n, 2, 2) of arcsec (east, north) with respect to pixels (x, y)."""
        columns = []
        for dx, dy in ((2, 0), (0, 2)):
            (ra0, dec0), (ra1, dec1) = self.to_sky(x - dx, y - dy), self.to_sky(x + dx, y + dy)
            east = ((ra1 - ra0 + 180) % 360 - 180) * np.cos(np.radians((dec0 + dec1) / 2))
            columns.append(np.stack([east, dec1 - dec0], -1) * 3600 / 4)
        return np.stack(columns, -1)

    @property
    def middle_matrix(self) -> Array:
        """The Jacobian (2, 2) of arcsec (east, north) with respect to (x, y) at the centre."""
        y, x = np.array(self.shape)[:, None] / 2
        return self.pixel_matrix(x, y)[0]

    @property
    def pixel_scale(self) -> float | None:
        """The square root of the central pixel's area, in arcsec; None without a WCS."""
        if self.wcs is None:
            return None
        return float(np.sqrt(abs(np.linalg.det(self.middle_matrix))))

    def pixel_area(self, x: Array, y: Array) -> Array:
        """Return each pixel's sky area divided by the nominal pixel area; NaN without a WCS."""
        if self.wcs is None:
            return np.full(len(x), np.nan)
        nominal = abs(np.linalg.det(self.wcs.pixel_scale_matrix * 3600))
        if self.nominal_scale:
            nominal = self.nominal_scale**2
        return np.abs(np.linalg.det(self.pixel_matrix(x, y))) / nominal

    def direction_of(self, position_angle: float) -> float:
        """Convert degrees east of north to degrees counter-clockwise from +y, at the centre."""
        on_sky = np.sin(np.radians(position_angle)), np.cos(np.radians(position_angle))
        right, up = np.linalg.solve(self.middle_matrix, on_sky)
        return float(np.degrees(np.arctan2(-right, up)))


def bounding_geometry(frames: Sequence[dict[int, Geometry]]) -> dict[int, Geometry]:
    """Return the detector bounding box of each chip's arrays over all frames, without a WCS."""
    chips = {}
    for number in sorted({number for frame in frames for number in frame}):
        arrays = [frame[number] for frame in frames if number in frame]
        low = np.min([array.origin for array in arrays], 0)
        high = np.max([np.add(array.origin, array.shape[::-1]) for array in arrays], 0)
        columns, rows = np.ceil(high - low).astype(int).tolist()
        chips[number] = Geometry((rows, columns), (float(low[0]), float(low[1])))
    return chips


def _sky_frame(wcs: WCS) -> BaseCoordinateFrame:
    """Return the WCS's coordinate frame. Raise ValueError if unsupported (e.g. apparent RA/Dec)."""
    axes = wcs.wcs
    if axes.lngtyp == "ELON":  # astropy ignores ecliptic axis types and uses only RADESYS.
        equinox = axes.equinox if np.isfinite(axes.equinox) else 2000.0
        return coordinates.BarycentricMeanEcliptic(equinox=Time(equinox, format="jyear"))
    if axes.lngtyp == "GLON":
        return coordinates.Galactic()
    if axes.lngtyp != "RA":
        raise ValueError(axes.lngtyp)
    # Headers often claim FK5 J2000 for astrometry tied to an ICRS catalogue. They differ by 0.03".
    return ICRS() if (axes.radesys, axes.equinox) == ("FK5", 2000) else wcs_to_celestial_frame(wcs)


def _transform(
    longitude: Array, latitude: Array, old: BaseCoordinateFrame, new: BaseCoordinateFrame
) -> tuple[Array, Array]:
    """Transform longitudes and latitudes, in degrees, between two coordinate frames."""
    if old.name == new.name:
        return longitude, latitude
    coords = SkyCoord(longitude, latitude, unit="deg", frame=old).transform_to(new, False).spherical
    return coords.lon.deg, coords.lat.deg


def celestial(wcs: object) -> WCS | None:
    """Return a copy of a WCS's first two axes, or None unless they are in a known sky frame."""
    if isinstance(wcs, WCS) and wcs.naxis >= 2:
        with contextlib.suppress(ValueError):
            _sky_frame(axes := wcs.deepcopy() if wcs.naxis == 2 else wcs.sub(2))
            return axes
    return None


@contextlib.contextmanager
def _silence_astropy() -> Iterator[None]:
    """Suppress astropy's warnings and log messages about non-standard archive headers."""
    level = log.level
    log.setLevel("ERROR")
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        log.setLevel(level)


def _drop_cards(header: fits.Header, *prefixes: str) -> fits.Header:
    kept = [card for card in header.cards if not card.keyword.startswith(prefixes)]
    return fits.Header(kept, copy=True)


def read_wcs(header: fits.Header, hdus: fits.HDUList | None) -> WCS | None:
    """Read a header's two-axis celestial WCS, or return None if it has no usable one.

    `hdus` holds the distortion lookup tables, which are ignored if they are missing or corrupt.
    """
    # Keep the first of any repeated keyword, as astropy does. wcslib would use the last.
    firsts = {card.keyword: card for card in reversed(list(readable_cards(header)))}
    header = fits.Header([*firsts.values()][::-1])
    for key in (*header["CTYPE?"], *header["RADE*SYS"]):
        header[key] = str(header[key]).upper()
    if not all(isinstance(header.get(key), int | float) for key in _REQUIRED_PLATE_CARDS):
        header = _drop_cards(header, *_PLATE_CARDS)  # wcslib crashes on a partial plate solution.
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
    """Serialise a WCS and its lookup tables as the bytes of a FITS file, in a uint8 array."""
    stream = io.BytesIO()
    wcs.to_fits(relax=True).writeto(stream, output_verify="ignore")
    return np.frombuffer(stream.getvalue(), np.uint8)


def unpack_wcs(packed: Array) -> WCS | None:
    """Restore a WCS from the array that `pack_wcs` made."""
    with fits.open(io.BytesIO(packed.tobytes())) as hdus:
        return read_wcs(hdus[0].header, hdus)
