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

# The true ePSF (128, 128) at a (chip, x, y).
PSFField = Callable[[int, float, float], Array]

# In seconds.
EXPOSURE_TIME = 500.0
# The side of an ACS/WFC pixel.
_PIXEL_DEGREES = 0.05 / 3600
# In pixels, from a source to the edge and to the next source: enough for a whole, clean cutout.
_BORDER = 20
_SPACING = 36
# In pixels: the radius and the sigma of a ring like HST's first diffraction ring.
_RING_RADIUS, _RING_WIDTH = 1.6, 0.3


@dataclass(frozen=True)
class FrameContents:
    """What a simulated frame holds.

    Attributes
    ----------
    shape : tuple of int
        Each chip's (rows, columns).
    chips : tuple of int
        Their CCDCHIPs, in the file's order.
    stars, galaxies, pairs, cosmic_rays : int
        How many the whole frame has. Half of the cosmic rays are flagged in DQ.
    electrons : tuple of float
        The range of the sources' fluxes, which are log-uniform.
    separations, companions : tuple of float
        The ranges of a pair's separation in pixels, and of its second star's relative flux.
    """

    shape: tuple[int, int] = (2048, 4096)
    chips: tuple[int, ...] = (2, 1)
    stars: int = 12
    galaxies: int = 0
    pairs: int = 0
    cosmic_rays: int = 0
    electrons: tuple[float, float] = (4e3, 1.4e5)
    separations: tuple[float, float] = (1.5, 4.0)
    companions: tuple[float, float] = (0.3, 1.0)


def simulate_frame(
    field: PSFField, contents: FrameContents, seed: int
) -> tuple[fits.HDUList, Table]:
    """Simulate an ACS/WFC F814W flt file.

    Parameters
    ----------
    field : callable
        Gives the true ePSF (128, 128), with 4 samples per pixel, at a (chip, x, y).
    contents : FrameContents
        The chips and their sources.
    seed : int
        Fixes the sources and the noise.

    Returns
    -------
    hdus : HDUList
        SCI, ERR and DQ for each chip, in electrons, with a WCS.
    truth : Table
        Each source's `kind`, `chip`, 0-based `x` and `y`, and `flux` in electrons per second.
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
    primary.header.update(
        INSTRUME="ACS",
        DETECTOR="WFC",
        FILTER1="CLEAR1L",
        FILTER2="F814W",
        EXPTIME=EXPOSURE_TIME,
        ROOTNAME=f"sim{seed:06d}",
        SIMDATA=(True, "simulated by pixelpsf"),
    )
    hdus = fits.HDUList([primary])
    for version, (chip, image) in enumerate(images.items(), 1):
        dq = np.zeros(contents.shape, np.int16)
        for _ in range(contents.cosmic_rays // len(images)):
            add_cosmic_ray(image, dq, rng)
        counts, variance = add_noise(image, rng)
        planes = {"SCI": counts.astype("f4"), "ERR": np.sqrt(variance, dtype="f4"), "DQ": dq}
        for name, plane in planes.items():
            hdus.append(fits.ImageHDU(plane, name=name, ver=version))
        hdus["SCI", version].header.update(
            BUNIT="ELECTRONS",
            CCDCHIP=chip,
            CTYPE1="RA---TAN",
            CTYPE2="DEC--TAN",
            CRVAL1=150.0,
            CRVAL2=2.0,
            CRPIX1=1.0,
            CRPIX2=1.0 - (version - 1) * (contents.shape[0] + 50),
            CD1_1=-_PIXEL_DEGREES,
            CD2_2=_PIXEL_DEGREES,
        )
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
    """Draw a (chip, x, y) that is clear of the edges and of the sources in `truth`."""
    for _ in range(10_000):
        chip = int(rng.choice(contents.chips))
        y, x = rng.uniform(_BORDER, np.subtract(contents.shape, _BORDER))
        gaps = np.hypot(truth["x"] - x, truth["y"] - y)[truth["chip"] == chip]
        if (gaps > _SPACING).all():
            return chip, x, y
    raise ValueError("the simulated frame is too small for its sources")


def _draw_galaxy(rng: np.random.Generator) -> Array:
    """Draw an exponential disc at 4 samples per pixel, of half-light radius 1 to 5 pixels."""
    radius, flattening = np.exp(rng.uniform(0, np.log(5))), rng.uniform(0.4, 1)
    plane = (FINE.offsets[1:] + 1j * FINE.offsets[1:, None]) * np.exp(1j * np.pi * rng.random())
    disc = np.exp(-1.678 * np.hypot(plane.real, plane.imag / flattening) / radius)
    return disc / disc.sum()


def add_cosmic_ray(image: Array, dq: Array, rng: np.random.Generator) -> None:
    """Add a track of about 1,000 electrons per pixel, in place. Flag it in `dq` half the time."""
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
    """Move some of a PSF's light into a ring, much as a change of focus does.

    No prior is trained with this change, so it tests one on something that it has not seen.

    Parameters
    ----------
    field : callable
        Gives the ePSF (128, 128), with 4 samples per pixel, at a (chip, x, y).
    fraction : float
        How much of the light to move.

    Returns
    -------
    callable
        The changed field, whose PSFs are centred and have unit flux within 10 pixels.
    """
    near = FINE.offsets[np.abs(FINE.offsets) <= _RING_RADIUS + 2]
    ring = np.exp(-0.5 * ((np.hypot(near, 1.1 * near[:, None]) - _RING_RADIUS) / _RING_WIDTH) ** 2)

    def changed(chip: int, x: float, y: float) -> Array:
        psf = field(chip, x, y)
        spread = signal.fftconvolve(np.pad(psf, len(near) // 2, "edge"), ring / ring.sum(), "valid")
        return FINE.normalise(FINE.recentre((1 - fraction) * psf + fraction * spread), NORM_RADIUS)

    return changed


def write_demo_frame(prior: Prior, folder: Path) -> Path:
    """Write the demo's small two-chip frame, unless it is there already.

    Parameters
    ----------
    prior : Prior
        Its mean PSF over the detector, slightly defocused, is the frame's true PSF.
    folder : Path
        The frame goes in its subfolder `simulated`.

    Returns
    -------
    Path
        The FITS file.
    """
    path = folder / "simulated" / "demo_flt.fits"
    if not path.exists():
        contents = FrameContents((200, 400), stars=8, galaxies=2, pairs=1, cosmic_rays=60)
        hdus, _ = simulate_frame(add_defocus(prior.mean_at, 0.08), contents, seed=1)
        write_fits(path, hdus)
    return path
