"""Simulated HST frames: stars among galaxies, close pairs and cosmic rays."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table
from scipy import signal

from pixelpsf.io.fits import write_fits
from pixelpsf.prior.options import NORM_RADIUS
from pixelpsf.prior.prior import Prior
from pixelpsf.psf.grid import FINE, Array
from pixelpsf.psf.rendering import render
from pixelpsf.training.simulation.stars import SKY, add_noise

# A function that returns the true ePSF (128, 128), with 4 samples per pixel, at (chip, x, y).
PSFField = Callable[[int, float, float], Array]

# The exposure time of a simulated frame, in seconds.
EXPOSURE_TIME = 500.0
# The side of an ACS/WFC pixel.
_PIXEL_DEGREES = 0.05 / 3600
# The minimum distances, in pixels, from a source to the chip's edge and to any other source. They
# leave room for a complete, uncontaminated cutout.
_BORDER = 20
_SPACING = 36
# The radius and Gaussian sigma, in pixels, of a ring that resembles HST's first diffraction ring.
_RING_RADIUS, _RING_WIDTH = 1.6, 0.3


@dataclass(frozen=True)
class FrameContents:
    """The chips and sources of a simulated frame. The source counts are totals over all chips."""

    shape: tuple[int, int] = (2048, 4096)  # The (rows, columns) of each chip.
    chips: tuple[int, ...] = (2, 1)  # The CCDCHIP numbers, in the file's order.
    stars: int = 12
    galaxies: int = 0
    pairs: int = 0
    cosmic_rays: int = 0  # About half of the cosmic rays are flagged in the DQ array.
    electrons: tuple[float, float] = (4e3, 1.4e5)  # The range of the log-uniform source fluxes.
    separations: tuple[float, float] = (1.5, 4.0)  # The range of pair separations, in pixels.
    companions: tuple[float, float] = (0.3, 1.0)  # The range of a pair's flux ratio.


def simulate_frame(
    field: PSFField, contents: FrameContents, seed: int
) -> tuple[fits.HDUList, Table]:
    """Simulate an ACS/WFC F814W flt file, and return its HDUs and a table of the true sources.

    Each chip has SCI and ERR in electrons, DQ and a WCS. The table lists each source's `kind`,
    `chip`, 0-based `x` and `y`, and `flux` in electrons per second.
    """
    rng = np.random.default_rng(seed)
    images = {chip: np.full(contents.shape, SKY, np.float32) for chip in contents.chips}
    kinds = ["star"] * contents.stars + ["galaxy"] * contents.galaxies + ["pair"] * contents.pairs
    truth = Table(names=("kind", "chip", "x", "y", "flux"), dtype=("U6", int, float, float, float))
    for kind in kinds:
        chip, x, y = _draw_free_position(truth, contents, rng)
        electrons = np.exp(rng.uniform(*np.log(contents.electrons)))
        truth.add_row((kind, chip, x, y, electrons / EXPOSURE_TIME))
        psf = field(chip, x, y)
        if kind == "galaxy":
            psf = signal.fftconvolve(psf, _draw_galaxy(rng), mode="same")
        add_star(images[chip], psf, x, y, electrons)
        if kind == "pair":
            step = rng.uniform(*contents.separations) * np.exp(2j * np.pi * rng.random())
            companion = electrons * rng.uniform(*contents.companions)
            add_star(images[chip], psf, x + step.real, y + step.imag, companion)
    primary = fits.PrimaryHDU()
    primary.header.update(INSTRUME="ACS", DETECTOR="WFC", FILTER1="CLEAR1L", FILTER2="F814W")
    primary.header.update(EXPTIME=EXPOSURE_TIME, ROOTNAME=f"sim{seed:06d}")
    primary.header["SIMDATA"] = True, "simulated by pixelpsf"
    hdus = fits.HDUList([primary])
    for version, (chip, image) in enumerate(images.items(), 1):
        dq = np.zeros(contents.shape, np.int16)
        for _ in range(contents.cosmic_rays // len(images)):
            add_cosmic_ray(image, dq, rng)
        counts, variance = add_noise(image, rng)
        planes = {"SCI": counts.astype("f4"), "ERR": np.sqrt(variance, dtype="f4"), "DQ": dq}
        for name, plane in planes.items():
            hdus.append(fits.ImageHDU(plane, name=name, ver=version))
        header = hdus["SCI", version].header
        header.update(BUNIT="ELECTRONS", CCDCHIP=chip)
        header.update(CTYPE1="RA---TAN", CTYPE2="DEC--TAN", CRVAL1=150.0, CRVAL2=2.0)
        header.update(CRPIX1=1.0, CRPIX2=1.0 - (version - 1) * (contents.shape[0] + 50))
        header.update(CD1_1=-_PIXEL_DEGREES, CD2_2=_PIXEL_DEGREES)
    return hdus, truth


def add_star(image: Array, psf: Array, x: float, y: float, flux: float) -> None:
    """Add a star at a 0-based (x, y) to an image, in place. `psf` has 4 samples per pixel."""
    left, bottom = round(x) - FINE.cutout_centre, round(y) - FINE.cutout_centre
    star = flux * render(psf, x - round(x), y - round(y))
    window = image[max(bottom, 0) : bottom + len(star), max(left, 0) : left + len(star)]
    window += star[max(-bottom, 0) :, max(-left, 0) :][: window.shape[0], : window.shape[1]]


def _draw_free_position(
    truth: Table, contents: FrameContents, rng: np.random.Generator
) -> tuple[int, float, float]:
    """Draw a random (chip, x, y) away from the chip's edges and from the sources in `truth`."""
    for _ in range(10_000):
        chip = int(rng.choice(contents.chips))
        y, x = rng.uniform(_BORDER, np.subtract(contents.shape, _BORDER))
        distances = np.hypot(truth["x"] - x, truth["y"] - y)[truth["chip"] == chip]
        if (distances > _SPACING).all():
            return chip, x, y
    raise ValueError("the simulated frame is too small for its sources")


def _draw_galaxy(rng: np.random.Generator) -> Array:
    """Draw an exponential disc with a half-light radius of 1 to 5 pixels, oversampled 4 times."""
    radius, flattening = np.exp(rng.uniform(0, np.log(5))), rng.uniform(0.4, 1)
    plane = (FINE.offsets[1:] + 1j * FINE.offsets[1:, None]) * np.exp(1j * np.pi * rng.random())
    disc = np.exp(-1.678 * np.hypot(plane.real, plane.imag / flattening) / radius)
    return disc / disc.sum()


def add_cosmic_ray(image: Array, dq: Array, rng: np.random.Generator) -> None:
    """Add a track of about 1,000 electrons per pixel in place; flag half of all tracks in `dq`."""
    length = min(rng.exponential(1.5), 12)
    direction = np.exp(2j * np.pi * rng.random())
    track = complex(*rng.random(2)) + direction * length * np.linspace(-0.5, 0.5, 25)
    steps = np.arange(-8, 9)
    across, up = (
        np.exp(-0.5 * ((steps[:, None] - t) / 0.4) ** 2) for t in (track.real, track.imag)
    )
    charge = up @ across.T
    charge *= rng.lognormal(np.log(1000), 0.5) * (1 + length) / charge.sum()
    y, x = rng.integers(0, np.subtract(image.shape, len(steps)))
    window = np.s_[y : y + len(steps), x : x + len(steps)]
    image[window] += charge
    if rng.random() < 0.5:
        dq[window][charge > 50] |= 4096


def add_defocus(field: PSFField, fraction: float) -> PSFField:
    """Mimic defocus by convolving `fraction` of the light of each PSF in `field` with a ring.

    No prior is trained with this perturbation, so it tests a prior on unfamiliar PSFs. The new PSFs
    are centred and have unit flux within 10 pixels.
    """
    near = FINE.offsets[np.abs(FINE.offsets) <= _RING_RADIUS + 2]
    ring = np.exp(-0.5 * ((np.hypot(near, 1.1 * near[:, None]) - _RING_RADIUS) / _RING_WIDTH) ** 2)

    def defocused(chip: int, x: float, y: float) -> Array:
        psf = field(chip, x, y)
        spread = signal.fftconvolve(np.pad(psf, len(near) // 2, "edge"), ring / ring.sum(), "valid")
        return FINE.normalise(FINE.recentre((1 - fraction) * psf + fraction * spread), NORM_RADIUS)

    return defocused


def write_demo_frame(prior: Prior, folder: Path) -> Path:
    """Write the demo's small two-chip frame in `folder` if it is missing, and return its path.

    The true PSF is the prior's position-dependent mean PSF, slightly defocused.
    """
    path = folder / "simulated" / "demo_flt.fits"
    if not path.exists():
        contents = FrameContents((200, 400), stars=8, galaxies=2, pairs=1, cosmic_rays=60)
        hdus, _ = simulate_frame(add_defocus(prior.mean_at, 0.08), contents, seed=1)
        write_fits(path, hdus)
    return path
