"""The wide family: diverse simulated PSFs that are scaled to unit size.

The PSFs have seeing or diffraction, aberrations, telescope motion and irregular lobes. Each is a
product of transfer functions (Goodman, *Introduction to Fourier Optics*, chapter 6),

    OTF(k) = seeing(k) optics(k) motion(k) lobes(k) drizzle(k),

with lengths in units of the seeing's FWHM, or of lambda / D for diffraction-limited PSFs. The PSFs
are not integrated over pixels; see `scale_free`.
"""

import numpy as np
from scipy import fft

from pixelpsf.prior.templates import scale_free
from pixelpsf.psf.grid import FINE, PSF_SIZE, Array

# The RMS scatter of ln(PSF size), which is about the precision achieved with a few faint stars.
_SIZE_SPREAD = 0.12
_FREQUENCIES = fft.fftfreq(PSF_SIZE, 1 / FINE.oversampling).astype(np.float32)
# The frequencies kx + i ky of the half plane that a real-input FFT uses.
_PLANE = np.abs(_FREQUENCIES[: PSF_SIZE // 2 + 1]) + 1j * _FREQUENCIES[:, None]
# The sigmas of the Gaussian mixture components that represent seeing profiles and halos.
_SIGMAS = 0.2 * 1.45 ** np.arange(13)
# Gaussians with at least this sigma would wrap around in the FFT, so they are evaluated directly.
_MAX_FFT_SIGMA = 2.0
# The angle, in radians, between successive rays of a spiral that samples the pupil evenly.
_GOLDEN_ANGLE = np.pi * (3 - 5**0.5)


def draw_wide_psfs(rng: np.random.Generator, n: int) -> Array:
    """Draw PSFs (n, 128, 128) of unit total flux, indexed [y, x], sampled at `scale_free.AXIS`."""
    return np.array([_draw_psf(rng) for _ in range(n)], np.float32)


def _draw_psf(rng: np.random.Generator) -> Array:
    """Draw one PSF from random transfer functions, centred and scaled to about unit size."""
    diffracted = rng.random() < 0.25
    sigmas, fractions = _space_mixture(rng) if diffracted else _seeing_mixture(rng)
    ringed = not diffracted and rng.random() < 0.25
    optics = _diffraction_otf(rng) if diffracted else _geometric_otf(rng, ringed)
    otf = optics * _motion_otf(rng, 0.1 if diffracted or ringed else 0.55) * _lobes_otf(rng)
    if diffracted and rng.random() < 0.5:
        otf = otf * _drizzle_otf(rng)
    shear = _complex_normal(rng, rng.choice([0.01, 0.03, 0.08]))

    near = sigmas < _MAX_FFT_SIGMA
    otf *= _gaussians(1 / (2 * np.pi * sigmas[near]), fractions[near], _PLANE, -shear)
    core = fft.fftshift(fft.irfft2(otf))
    unit = scale_free.rms_radius(core, FINE) * np.exp(rng.normal(0, _SIZE_SPREAD))
    x, y = FINE.centre_offset(core, scale_free.CENTRING_WINDOW * unit)[:, None]
    x, y = x + unit * scale_free.AXIS, y + unit * scale_free.AXIS
    # Broaden the halo's Gaussians by the size of the core, in quadrature.
    far = np.hypot(sigmas[~near], unit / 2**0.5)
    halo = _gaussians(far, fractions[~near] / (2 * np.pi * far**2), x + 1j * y[:, None], shear)
    return (_inverse_transform(otf, x, y).clip(0) + halo) * unit**2


def _complex_normal(rng: np.random.Generator, sigma: float) -> complex:
    return complex(*rng.normal(0, sigma, 2))


def _gaussians(sigmas: Array, heights: Array, plane: Array, shear: complex) -> Array:
    """Evaluate a sum of concentric, sheared Gaussians at the points `plane = x + i y`."""
    squares = (np.abs(plane - shear * plane.conj()) ** 2).astype(np.float32)
    exponents = np.multiply.outer((-0.5 / sigmas**2).astype(np.float32), squares)
    return np.tensordot(heights.astype(np.float32), np.exp(exponents.clip(-40)), 1)


def _phasors(cycles: Array) -> Array:
    angles = (2 * np.pi * cycles).astype(np.float32)
    return np.cos(angles) + 1j * np.sin(angles)


def _inverse_transform(otf: Array, x: Array, y: Array) -> Array:
    """Inverse-transform an OTF at columns `x` and rows `y`, with zeros beyond one period."""
    across, up = (
        _phasors(np.outer(axis, k)) * (np.abs(axis) < FINE.cutout_centre)[:, None]
        for axis, k in ((x, _PLANE[0].real), (y, _FREQUENCIES))
    )
    across[:, 1:-1] *= 2
    return (up @ otf.astype(np.complex64) @ across.T).real / FINE.cutout_size**2


def _otf_of_points(points: Array, weights: Array) -> Array:
    """Compute the transfer function of weighted points at `x + i y`, about their centroid."""
    weights = (weights / weights.sum()).astype(np.float32)
    points = points - weights @ points
    up = _phasors(-np.outer(_FREQUENCIES, points.imag)) * weights
    return up @ _phasors(-np.outer(points.real, _PLANE[0].real))


def _halo_fractions(sigmas: Array, rng: np.random.Generator, max_flux: float) -> Array:
    """Draw fluxes of Gaussians that sum to power-law wings, with a total of up to `max_flux`."""
    start = rng.uniform(0.5, 2.5)
    fractions = np.exp(-((start / sigmas) ** 2)) * sigmas ** -rng.uniform(0.7, 2.5)
    return max_flux * rng.random() ** 2 * fractions / fractions.sum()


def _seeing_mixture(rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw the sigmas and fluxes of Gaussians that sum to a Moffat profile, often with a halo.

    A Moffat profile is the mixture in which `t = alpha² / (2 sigma²)` has a gamma distribution of
    shape `beta - 1`. Kolmogorov seeing has beta near 5, plus a halo (Trujillo et al. 2001).
    """
    beta = 1 / rng.uniform(0.02, 0.5)
    alpha = 0.5 / np.sqrt(2 ** (1 / beta) - 1)
    sigmas = _SIGMAS * alpha / np.sqrt(2 * beta) / _SIGMAS[2]
    t = alpha**2 / (2 * sigmas**2)
    fractions = np.exp((beta - 1) * np.log(t / beta) + beta - t)
    halo = _halo_fractions(sigmas, rng, rng.choice([0, 0.1, 0.3]))
    fractions = fractions / fractions.sum() + halo
    return sigmas, fractions / fractions.sum()


def _space_mixture(rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw the sigmas and fluxes of Gaussians for jitter or charge diffusion, and a halo."""
    sigmas = np.append(rng.uniform(0.05, 0.55), _SIGMAS)
    fractions = np.append(1, _halo_fractions(_SIGMAS, rng, 0.2))
    return sigmas, fractions / fractions.sum()


def _spider(pupil: Array, width: float, rng: np.random.Generator) -> Array:
    """Return the transmission, at the points `pupil`, of a random spider of 0, 3 or 4 vanes."""
    count, turn = rng.choice([0, 3, 4, 4]), rng.uniform(0, 2 * np.pi)
    along = pupil * np.exp(1j * (turn + 2 * np.pi * np.arange(count) / max(count, 1)))[:, None]
    shadows = np.exp(-((along.imag / width) ** 2)) * (along.real > 0)
    return np.prod(1 - rng.random() ** 0.5 * shadows, axis=0)


def _geometric_otf(rng: np.random.Generator, ringed: bool) -> Array:
    """Draw the OTF of geometric aberrations, where each ray is displaced by the wavefront slope.

    Geometric optics is valid for seeing-limited images. `ringed` selects a defocus large enough to
    produce a ring.
    """
    focus = rng.uniform(0.6, 2.3) ** 2 if ringed else rng.uniform(0, 0.6)
    if not ringed and rng.random() < 0.5:
        return np.ones_like(_PLANE)
    count, hole = int(50 + 22 * focus**2), rng.uniform(-0.05, 0.6) if ringed else 0.3
    areas = (np.arange(count) + 0.5) / count
    pupil = np.sqrt(areas + max(hole, 0) ** 2 * (1 - areas))
    pupil = pupil * np.exp(1j * (_GOLDEN_ANGLE * np.arange(count) + rng.uniform(0, 2 * np.pi)))
    strength = (
        rng.choice([0, 0.2, 0.4, 0.6, 1.1]) * focus**0.5 if ringed else rng.choice([0.5, 1.3, 3])
    )
    astigmatism, coma, trefoil = (_complex_normal(rng, strength * s) for s in (0.25, 0.12, 0.06))
    squares = np.abs(pupil) ** 2
    spots = pupil * (focus + rng.normal(0, 0.15 * strength) * squares) + astigmatism * pupil.conj()
    spots += 2 * coma * squares + coma.conjugate() * pupil**2 + trefoil * pupil.conj() ** 2
    # In a defocused image, diffraction widens a vane's shadow to as much as a fifth of the radius.
    light = _spider(pupil, rng.uniform(0.04, 0.24), rng) if strength else np.ones(count)
    return _otf_of_points(spots, light)


def _diffraction_otf(rng: np.random.Generator) -> Array:
    """Draw the diffraction OTF of an obscured, aberrated pupil, averaged over three wavelengths."""
    # The RMS, in waves, of Zernike-like terms, keyed by (radial power, azimuthal order).
    terms = {(2, 0): 0.05, (2, 2): 0.025, (3, 1): 0.03, (3, 3): 0.015, (4, 0): 0.03}
    strength, hole = rng.choice([0.3, 0.7, 0.7, 1.5, 2.5]), rng.uniform(0, 0.45)
    hexagonal, turn = rng.random() < 0.25, rng.uniform(0, 2 * np.pi)
    amounts = [_complex_normal(rng, 3 * strength * size) for size in terms.values()]
    amounts[0] += rng.uniform(-1.5, 1.5) * (rng.random() < 0.15)
    axis, spider = np.arange(-20, 21) / FINE.cutout_centre, rng.integers(2**32)
    psf = np.zeros((PSF_SIZE, PSF_SIZE))
    for wavelength in 1 + rng.uniform(0, 0.2) * np.array([-1, 0, 1]):
        pupil = wavelength * (axis + 1j * axis[:, None]).ravel()
        radii, angles = np.abs(pupil), np.angle(pupil)
        outward = radii
        if hexagonal:  # The factor gives the hexagon the area of the unit circle.
            outward = 1.05 * radii * np.cos((angles - turn) % (np.pi / 3) - np.pi / 6)
        edges = np.minimum(1 - outward, outward - hole) * FINE.cutout_centre / wavelength + 0.5
        light = edges.clip(0, 1) * _spider(pupil, 0.04, np.random.default_rng(spider))
        shapes = [radii**n * np.exp(1j * m * angles) for n, m in terms]
        # Balance coma with tilt, and spherical aberration with defocus, as Zernike polynomials do.
        shapes[2], shapes[4] = shapes[2] - 2 / 3 * pupil, shapes[4] - shapes[0]
        field = light * _phasors(np.dot(amounts, shapes).real / wavelength)
        power = np.abs(fft.fft2(field.astype(np.complex64).reshape(len(axis), -1), psf.shape)) ** 2
        psf += power / power.sum() / 3
    return fft.rfft2(psf)


def _drizzle_otf(rng: np.random.Generator) -> Array:
    """Draw the OTF of a square, such as a detector pixel that is seen on a mosaic's finer grid."""
    k = _PLANE * rng.uniform(0.3, 1.7) * np.exp(2j * np.pi * rng.random())
    return np.sinc(k.real) * np.sinc(k.imag)


def _lobes_otf(rng: np.random.Generator) -> Array | float:
    """Draw, for 4 PSFs in 10, the OTF that moves part of the light into a few random lobes.

    They stand for what the other factors lack: figure errors of fast optics, the speckle of short
    exposures, and uneven guiding.
    """
    if rng.random() > 0.4:
        return 1.0
    count, moved = rng.integers(2, 10), rng.uniform(0.2, 0.85) ** 2
    points = rng.normal(0, rng.uniform(0.2, 0.8), (count, 2)) @ [1, 1j]
    weights = moved * rng.dirichlet(np.full(count, 2))
    return _otf_of_points(np.append(0, points), np.append(1 - moved, weights))


def _motion_otf(rng: np.random.Generator, chance: float) -> Array | float:
    """Draw, with probability `chance`, the OTF of a trail, a guiding jump or wind shake."""
    if rng.random() > chance:
        return 1.0
    kind, turn = rng.random(), np.exp(2j * np.pi * rng.random())
    if kind < 0.48:
        length, uneven = rng.uniform(0.6, 2.9) ** 2, rng.choice([0, 0, 0.3, 1])
        time = (np.arange(32) + 0.5) / 32 - 0.5
        path = length * (time + 1j * uneven * rng.normal(0, 0.25) * time**2)
        dwell = uneven * rng.normal(0, 0.4, 3) @ np.cos(np.outer([1, 2, 3], np.pi * (time + 0.5)))
        return _otf_of_points(turn * path, np.exp(dwell))
    if kind < 0.85:
        second, between = rng.uniform(0.1, 0.5), rng.uniform(0, 0.4) * (rng.random() < 0.2)
        path = rng.uniform(0.7, 2.2) ** 2 * np.linspace(0, 1, 12)
        return _otf_of_points(turn * path, np.array([1 - second, *[between / 10] * 10, second]))
    steps = rng.normal(0, rng.uniform(0.04, 0.22), (2, 32)).T @ [1, 1j * rng.uniform(0.2, 1)]
    return _otf_of_points(turn * steps.cumsum(), np.ones(32))
