"""ePSFs from wave optics: a telescope's pupil and aberrations, integrated over a camera's pixels.

At each wavelength, by Fraunhofer diffraction (Goodman, *Introduction to Fourier Optics*, ch. 6),

    PSF = |FT(pupil * exp(2 pi i path / wavelength))|²,

where `path` is the wavefront error. POPPY draws the pupils and the Zernike polynomials.
"""

import math
import warnings
from dataclasses import dataclass, field, replace
from functools import lru_cache
from types import ModuleType
from typing import Any

import numpy as np
from scipy import fft, ndimage

from pixelpsf.errors import InputError
from pixelpsf.images.instruments import Instrument
from pixelpsf.io.files import PathLike
from pixelpsf.io.fits import open_fits
from pixelpsf.prior.templates.cameras import RADIANS_PER_ARCSEC, Camera, Scattering, scattering_in
from pixelpsf.prior.templates.options import Telescope
from pixelpsf.psf.grid import FINE, PSF_SIZE, Array, PSFGrid, embed

# The maximum pixel width in lambda / D, beyond which the pupil array would be too large; and the
# minimum side of the pupil array, in samples.
MAX_CYCLES_PER_PIXEL, MIN_PUPIL_SIDE = 8, 160
# The pupil array's width in mirror diameters, and its Fourier transform's period in image widths.
_PUPIL_MARGIN, _IMAGE_PERIOD = 1.02, 2.6
# The number of wavelengths that sample a passband. Each costs one Fourier transform.
_N_WAVELENGTHS = 7
# The number of Zernike terms, which covers radial orders up to 7.
_N_ZERNIKES = 36
# The side of the rendered pupil in samples, chosen so that several samples span a spider vane.
_DRAWN_PUPIL_SIDE = 1024
# The computed image has a margin, so that FFT convolutions do not wrap light around into the PSF.
_IMAGE_SIZE = PSF_SIZE + 7
# The radius and the off-axis distance of HST's three mirror support pads, in mirror radii.
_PAD_RADIUS, _PAD_DISTANCE = 0.065, 0.89
# JWST's pupil: segments across the primary, their gap in metres, strut angles in degrees from +y.
_SEGMENTS_ACROSS, _SEGMENT_GAP, _STRUT_ANGLES = 5, 0.007, (0, 150, 210)
# The spider width, in metres, of WFPC2's relay optics and the infrared cameras' cold masks.
_RELAY_SPIDER_WIDTH = 0.075
# NIRISS's CLEARP pupil element, from STPSF: the obstruction's radius and the vanes' width in metres
# at the primary, the vanes' angles, and the wavelength in nm above which filters use CLEARP.
_CLEARP_RADIUS, _CLEARP_VANE, _CLEARP_ANGLES, _CLEARP_FROM_NM = 1.016, 0.339, (0, 120, 240), 2500


def _poppy() -> ModuleType:
    """Import POPPY on first use, because it is slow to load and cached priors do not need it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # POPPY warns about synphot, which is not used here.
        import poppy
    return poppy


def _to_numpy(array: Any) -> Array:
    """Fetch a result of POPPY, which computes on a GPU whenever CuPy is installed."""
    return array.get() if hasattr(array, "get") else array


@lru_cache(maxsize=2)
def render_pupil(telescope: Telescope) -> Array:
    """Render the pupil's transmission (1024, 1024) on a square as wide as the primary mirror."""
    parts = _segmented_parts(telescope) if telescope.segmented else _round_parts(telescope)
    if telescope.clearp:
        clearp = _poppy().AsymmetricSecondaryObscuration(
            secondary_radius=_CLEARP_RADIUS,
            support_angle=_CLEARP_ANGLES,
            support_width=_CLEARP_VANE,
        )
        parts.append(clearp)
    wave = _poppy().Wavefront(npix=_DRAWN_PUPIL_SIDE, diam=telescope.diameter)
    return np.prod([_to_numpy(part.get_transmission(wave)) for part in parts], axis=0)


def _segmented_parts(telescope: Telescope) -> list[Any]:
    """List the POPPY elements of JWST's pupil: 18 hexagons and three struts."""
    poppy, side = _poppy(), telescope.diameter / _SEGMENTS_ACROSS - _SEGMENT_GAP
    return [
        poppy.MultiHexagonAperture(rings=2, flattoflat=side, gap=_SEGMENT_GAP),
        poppy.AsymmetricSecondaryObscuration(
            secondary_radius=0, support_angle=_STRUT_ANGLES, support_width=telescope.spider_width
        ),
    ]


def _round_parts(telescope: Telescope) -> list[Any]:
    poppy, radius = _poppy(), telescope.diameter / 2
    parts = [poppy.CircularAperture(radius=radius)]
    if telescope.obscuration or telescope.spiders:
        parts.append(
            poppy.SecondaryObscuration(
                secondary_radius=telescope.obscuration * radius,
                n_supports=telescope.spiders,
                support_width=telescope.spider_width,
            )
        )
    for angle in np.radians([45, 165, 285] if telescope.pads else []):
        x, y = _PAD_DISTANCE * radius * np.cos(angle), _PAD_DISTANCE * radius * np.sin(angle)
        pad = poppy.CircularAperture(radius=_PAD_RADIUS * radius, shift_x=x, shift_y=y)
        parts.append(poppy.InverseTransmission(pad))
    return parts


def _zernikes(plane: Array) -> Array:
    """Evaluate the Zernike polynomials, in Noll's order, at the pupil coordinates `x + i y`."""
    zernike = _poppy().zernike  # Its `xp` is the array library in use, NumPy or CuPy.
    rho, theta = map(zernike.xp.asarray, (np.minimum(np.abs(plane), 1), np.angle(plane)))
    terms = (zernike.zernike1(j + 1, rho=rho, theta=theta) for j in range(_N_ZERNIKES))
    return np.array(list(map(_to_numpy, terms)))


def _zernike_rms(telescope: Telescope) -> Array:
    """Return the standard deviation in nm of each Zernike term, in the order of Noll (1976)."""
    rms = np.full(_N_ZERNIKES, float(telescope.higher_orders_nm))
    rms[:3] = 0  # Piston and tilts do not change the PSF's shape.
    rms[3] = telescope.focus_nm
    rms[4:10] = np.repeat([telescope.astigmatism_nm, telescope.coma_nm, telescope.trefoil_nm], 2)
    rms[10] = telescope.spherical_nm
    return rms


def is_behind_clearp(camera: Camera) -> bool:
    """Return whether NIRISS's CLEARP pupil is in use, by wavelength, as headers may omit it."""
    return camera.detector == "NIRISS" and (camera.wavelength_nm or 0) > _CLEARP_FROM_NM


def telescope_of(instrument: Instrument, camera: Camera) -> Telescope:
    """Return the telescope model, with the pupil that applies to this instrument and passband."""
    telescope = Telescope(**instrument.optics, clearp=is_behind_clearp(camera))
    if instrument.obscuration is None:
        return telescope
    return replace(telescope, obscuration=instrument.obscuration, spider_width=_RELAY_SPIDER_WIDTH)


def read_pupil(path: PathLike) -> Array:
    """Read a square FITS image of a pupil's transmission, and scale it to a peak of 1."""
    with open_fits(path) as hdus:
        hdu = next((hdu for hdu in hdus if hdu.is_image and len(hdu.shape) == 2), None)
        if hdu is None or hdu.shape[0] != hdu.shape[1] or not 16 <= hdu.shape[0] <= 8192:
            raise InputError("a pupil must be a square image, 16 to 8192 pixels across")
        pupil = np.array(hdu.data, float)
        if not (np.isfinite(pupil).all() and pupil.min() >= 0 and pupil.max() > 0):
            raise InputError(
                "a pupil's transmission must be finite, not negative, and not all zero"
            )
    return pupil / pupil.max()


@dataclass(frozen=True, eq=False)
class OpticalState:
    """The optical parameters that vary between exposures, detector positions or stars."""

    pupil: Array  # The transmission, on an `Imager`'s pupil array.
    path_nm: Array  # The wavefront error, on an `Imager`'s pupil array.
    wavelengths_nm: Array
    weights: Array  # The fraction of the star's light at each wavelength; the sum is 1.
    diffusion: float = 0.0  # The sigma of the charge diffusion, in pixels.
    jitter_mas: float = 0.0  # The sigma of the pointing jitter, in milliarcsec.
    halo: float = 0.0  # The fraction of the light in a Gaussian halo near the core.
    halo_width: float = 1.0  # The sigma of the Gaussian halo, in pixels.
    scattering: Scattering = field(default_factory=Scattering)  # Long-range, in the detector.


def _dft_matrix(n_image: int, n_pupil: int, span: float) -> Array:
    """Return the DFT matrix (n_image, n_pupil) for an image that spans `span` lambda / D.

    Unlike an FFT, a matrix DFT allows any sampling (Soummer et al. 2007, Optics Express 15, 15935).
    """
    image, pupil = ((np.arange(n) - (n - 1) / 2) / n for n in (n_image, n_pupil))
    phase = (2 * np.pi * span * np.outer(image, pupil)).astype(np.float32)
    return (np.cos(phase) + 1j * np.sin(phase)) * math.sqrt(span / (n_image * n_pupil))


class Imager:
    """Computes the ePSFs of a telescope on a camera's pixels.

    The pupil is sampled in coordinates dual to the pixel axes, so that its Fourier transform falls
    directly on skewed, non-square pixels without resampling. `shortest_nm`, the shortest wavelength
    to be computed, sets the pupil sampling.
    """

    def __init__(
        self, telescope: Telescope, camera: Camera, shortest_nm: float, psf_grid: PSFGrid = FINE
    ) -> None:
        self.telescope, self.camera, self.psf_grid = telescope, camera, psf_grid
        self.scale = camera.mean_scale
        to_pupil = self.scale * np.linalg.inv(camera.pixel_matrix).T
        narrowest = np.linalg.svd(to_pupil, compute_uv=False).min()
        self.width = _PUPIL_MARGIN * telescope.diameter / narrowest
        cycles_per_pixel = self.scale * RADIANS_PER_ARCSEC * self.width / (shortest_nm * 1e-9)
        if cycles_per_pixel > MAX_CYCLES_PER_PIXEL:
            raise InputError(
                f"the pixels are over {MAX_CYCLES_PER_PIXEL} lambda/D wide; "
                "check that pixel_scale is in arcsec"
            )
        # For coarse pixels, compute the optical PSF on a finer grid first, to avoid aliasing.
        self.refinement = int(np.ceil(2 * cycles_per_pixel / psf_grid.oversampling))
        size = 2 * int(_IMAGE_PERIOD / 2 * cycles_per_pixel * _IMAGE_SIZE / psf_grid.oversampling)
        size = max(size, MIN_PUPIL_SIDE)
        axis = (np.arange(size) - (size - 1) / 2) * self.width / size
        x, y = np.tensordot(to_pupil, np.meshgrid(axis, axis), 1) / (telescope.diameter / 2)
        self.plane = x + 1j * y  # Pupil coordinates, in units of the mirror's radius.
        self.zernikes = _zernikes(self.plane)
        self.defocus = self.zernikes[3]  # The wavefront error map for a defocus of 1 nm RMS.

    def sample_pupil(self, pupil: Array, angles: Array) -> list[Array]:
        """Resample `pupil` onto the imager's array, rotated by each of `angles` in degrees."""
        grey = ndimage.uniform_filter(pupil, len(pupil) // len(self.plane) | 1, mode="constant")
        pupils = []
        for angle in angles:
            rotated = self.plane * np.exp(-1j * np.radians(angle))
            samples = np.array([rotated.imag, rotated.real]) * len(pupil) / 2 + (len(pupil) - 1) / 2
            sampled = ndimage.map_coordinates(grey, samples, order=1, mode="grid-constant")
            pupils.append(sampled.astype(np.float32))
        return pupils

    def draw_state(self, rng: np.random.Generator, pupil: Array, passband: Array) -> OpticalState:
        """Draw random aberrations, a stellar spectrum, charge diffusion, jitter and a halo.

        `pupil` is from `sample_pupil`, and `passband` has rows of (wavelength in nm, throughput).
        """
        telescope = self.telescope
        path = np.tensordot(rng.normal(0, _zernike_rms(telescope)), self.zernikes, 1)
        path += rng.uniform(0.4, 1.2) * telescope.polish_nm * self._draw_polish(rng, pupil > 0)
        # Sample the spectrum at equal-flux quantiles, offset at random to vary the ring pattern.
        grid = np.linspace(passband[0, 0], passband[-1, 0], 256)
        colour = (grid / grid.mean()) ** rng.uniform(-2, 3)
        light = np.cumsum(np.interp(grid, *passband.T) * colour)
        fractions = (np.arange(_N_WAVELENGTHS) + rng.uniform(0.25, 0.75)) / _N_WAVELENGTHS
        return OpticalState(
            pupil,
            path,
            wavelengths_nm=np.interp(fractions, light / light[-1], grid),
            weights=np.full(_N_WAVELENGTHS, 1 / _N_WAVELENGTHS),
            diffusion=rng.uniform(*self.camera.diffusion),
            jitter_mas=rng.uniform(0, telescope.jitter_mas),
            halo=rng.uniform(0, telescope.halo),
            halo_width=rng.uniform(0.8, 3),
            scattering=scattering_in(self.camera.detector, grid.mean()),
        )

    def _draw_polish(self, rng: np.random.Generator, lit: Array) -> Array:
        """Draw polishing errors of unit RMS over the mask `lit`: concentric zones and roughness."""
        size = len(lit)
        k = np.hypot(*np.meshgrid(*[fft.fftfreq(size, 1 / size)] * 2))
        spectrum = (k > 2.5) * np.maximum(k, 1) ** -1.2
        rough = fft.ifft2(fft.fft2(rng.standard_normal((size, size))) * spectrum).real
        radii, cycles = np.linspace(0, 1, 200), np.arange(2, 9)[:, None]
        heights = rng.normal(0, cycles**-0.5)
        profile = heights * np.cos(2 * np.pi * (cycles * radii + rng.random(cycles.shape)))
        zones = np.interp(np.abs(self.plane), radii, profile.sum(0))
        mix = rng.uniform(0, np.pi / 2)
        return np.cos(mix) * rough / rough[lit].std() + np.sin(mix) * zones / zones[lit].std()

    def epsf(self, state: OpticalState) -> Array:
        """Compute the ePSF (128, 128): the fraction of a star's light in a pixel at each offset."""
        step = 1 / (self.psf_grid.oversampling * self.refinement)
        size = (_IMAGE_SIZE - 1) * self.refinement + 1
        image = np.zeros((size, size))
        for wavelength, weight in zip(state.wavelengths_nm, state.weights, strict=True):
            phase = (2 * np.pi * state.path_nm / wavelength).astype(np.float32)
            wave = state.pupil * (np.cos(phase) + 1j * np.sin(phase))
            span = size * step * self.scale * RADIANS_PER_ARCSEC * self.width / (wavelength * 1e-9)
            dft = _dft_matrix(size, len(wave), span)
            image += weight * np.abs(dft @ wave @ dft.T) ** 2
        kx, ky = fft.rfftfreq(size, step), fft.fftfreq(size, step)[:, None]

        def blur(sigma: float) -> Array:
            return np.exp(-2 * np.pi**2 * sigma**2 * (kx**2 + ky**2))

        transfer = np.sinc(kx) * np.sinc(ky)  # The transfer function of a square pixel.
        transfer *= blur(np.hypot(state.diffusion, state.jitter_mas / 1000 / self.scale))
        transfer *= 1 - state.halo + state.halo * blur(state.halo_width)
        image = fft.irfft2(fft.rfft2(image) * transfer, image.shape)
        image /= step**2 * np.square(state.pupil).sum()
        image = image[:: self.refinement, :: self.refinement]
        return embed(state.scattering.applied(image, step * self.refinement)).astype(np.float32)
