"""PSFs with a closed form, and small files made from them."""

from contextlib import contextmanager
from dataclasses import replace

import galsim
import numpy as np
import torch
from astropy.io import fits
from astropy.table import Table

from pixelpsf.prior.denoiser import Denoiser
from pixelpsf.prior.gaussian import GaussianBase
from pixelpsf.psf.grid import FINE
from pixelpsf.psf.layout import ACS_WFC_LAYOUT
from pixelpsf.scene.fitting import InitialPSF
from pixelpsf.scene.seed import default_sharpness_limits, find_seed
from pixelpsf.training.simulation.frames import FrameContents, add_cosmic_ray, simulate_frame


def profile(x, y, width=0.75, stretch=1.0):
    """A Gaussian core on a power-law halo, about as sharp as ACS/WFC."""
    squared = (x / stretch) ** 2 + (y * stretch) ** 2
    return 0.19 * np.exp(-0.5 * squared / width**2) + 0.02 * (1 + squared / 3) ** -1.6


def analytic_psf(width=0.75, stretch=1.0):
    return FINE.normalise(profile(FINE.offsets, FINE.offsets[:, None], width, stretch), 10)


def write_grid(path, layout=ACS_WFC_LAYOUT, n_focus=None):
    """An STDPSF file, or an STDPBF one, whose PSF widens with x and differs between the chips."""
    axis = np.arange(-50, 51) / 4
    planes = np.array(
        [
            profile(axis, axis[:, None], 0.7 + x / 40_000 + 0.03 * chip, 1 + y / 30_000)
            for chip, x, y in layout.nodes()
        ],
        np.float32,
    )
    hdu = fits.PrimaryHDU(planes if n_focus is None else np.array([planes] * n_focus))
    hdu.header.update(NXPSFS=len(layout.x), NYPSFS=len(layout.y))
    for prefix, nodes in (("IPSFX", layout.x), ("JPSFY", layout.y)):
        for index in range(10):
            hdu.header[f"{prefix}{index + 1:02d}"] = (
                int(nodes[index]) + 1 if index < len(nodes) else 9999
            )
    hdu.writeto(path)
    return path


def leading(prior, n_modes):
    """A prior's leading modes, with no network."""
    base = prior.base
    base = GaussianBase(base.mean, base.scale, base.modes[:n_modes], base.variances[:n_modes])
    field = prior.field_coefficients[:, :n_modes]
    return replace(prior, denoiser=Denoiser(base), field_coefficients=field, sha256="")


def small_frame(prior, seed=0, psf_at=None, **contents):
    """A simulated flt file and its truth: by default, three stars on one small chip."""
    defaults = {"shape": (110, 150), "chips": (1,), "stars": 3, "electrons": (2e4, 1e5)}
    return simulate_frame(psf_at or prior.mean_at, FrameContents(**(defaults | contents)), seed)


def add_source(image, source, x, y, side):
    stamp = source.drawImage(nx=side, ny=side, scale=1, center=(x, y))
    overlap = stamp.bounds & image.bounds
    image[overlap] += stamp[overlap]


def drawn(shape, places, flux, side, rng):
    """An image in electrons of stars with GalSim's `shape(x, y)`, on a sky of 300."""
    image = galsim.Image(side, side, scale=1, xmin=0, ymin=0, dtype=float)
    for (x, y), electrons in zip(places, flux, strict=True):
        add_source(image, shape(x, y) * electrons, x, y, 64 if electrons > 5e3 else 20)
    return rng.poisson(image.array + 300).astype(float)


def crowd(fwhm, stars=0, galaxies=0, rays=0, seed=0):
    """An image in electrons, drawn by GalSim: Moffat stars, discs and cosmic rays on a sky of 100.

    Its truth has each star's, then each galaxy's, `x`, `y` and total `flux`.
    """
    rng, psf, n = np.random.default_rng(seed), galsim.Moffat(3.0, fwhm=fwhm), stars + galaxies
    spacing, across = max(44, round(8 * fwhm)), int(np.ceil(np.sqrt(n)))
    image = galsim.Image(*[spacing * (across + 1)] * 2, scale=1, xmin=0, ymin=0, dtype=float)
    cells = np.divmod(rng.permutation(across**2)[:n], across)
    x, y = spacing * (np.array(cells) + 1) + rng.uniform(-5, 5, (2, n))
    truth = Table({"x": x, "y": y, "flux": fwhm * np.exp(rng.uniform(np.log(2e3), np.log(4e4), n))})
    for index, (x, y, flux) in enumerate(truth):
        source = psf
        if index >= stars:
            disc = galsim.Exponential(half_light_radius=fwhm * np.exp(rng.uniform(-0.9, 0.7)))
            turn = rng.uniform(0, np.pi) * galsim.radians
            source = galsim.Convolve(psf, disc.shear(q=rng.uniform(0.4, 1), beta=turn))
        add_source(image, source.withFlux(flux), x, y, 2 * spacing)
    electrons = image.array + 100
    for _ in range(rays):
        add_cosmic_ray(electrons, np.zeros(electrons.shape, int), rng)
    return rng.poisson(electrons).astype(float), truth


def initial_psf(frame):
    """The stack of a frame's first stars, as for an unknown camera."""
    seed = find_seed(frame, default_sharpness_limits(frame), None, None)
    return InitialPSF.from_seed(seed, frame, None)


@contextmanager
def threads(count):
    """Give torch this many for a while. Tests otherwise have one."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def assert_within(actual, expected, tolerance):
    """For stacks of PSFs, over which `pytest.approx` takes seconds."""
    assert actual.shape == expected.shape
    difference = np.abs(actual - expected).max()
    assert difference <= tolerance, f"they differ by {difference:.3g}"


def ok_rows(folder):
    catalog = Table.read(folder / "catalog.ecsv", encoding="utf-8")
    return catalog[catalog["status"] == "ok"]


def nearest(table, x, y):
    return table[np.hypot(table["x"] - x, table["y"] - y).argmin()]
