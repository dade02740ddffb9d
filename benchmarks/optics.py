"""Templates from optics or from other filters, against Tiny Tim and the real ePSFs."""

import numpy as np
from astropy.io import fits

from benchmarks.common import library, options, reference, show
from benchmarks.field import STAMP, misfit
from pixelpsf import sample_posterior
from pixelpsf.auto_prior.matching import camera_recipe
from pixelpsf.images.exposure import Exposure
from pixelpsf.images.geometry import Geometry
from pixelpsf.instruments import instrument_named
from pixelpsf.options.sources import Optics
from pixelpsf.options.training import Augmentation, Model, TrainingSettings
from pixelpsf.psf.raster import FINE, embed
from pixelpsf.psf.rendering import render
from pixelpsf.simulation.stars import simulate_star
from pixelpsf.templates.optics import from_optics
from pixelpsf.templates.pack import GridName, shipped_grids
from pixelpsf.training.base import fit_base

GRIDS = {
    "STDPSF_ACSWFC_F814W.fits": {"camera": "acs_wfc"},
    "STDPSF_WFC3UV_F814W.fits": {"camera": "wfc3_uvis"},
    "PSFSTD_WFC3IR_F160W.fits": {"camera": "wfc3_ir"},
    "PSFSTD_ACSWFC_F606W.fits": {"pixel_scale": 0.05, "wavelength_nm": 590},
}
# Grids that `prior=auto` must do without, and their pivot wavelengths in nm.
WITHHELD = {
    "PSFSTD_ACSWFC_F475W": 475,
    "PSFSTD_ACSWFC_F606W": 592,
    "PSFSTD_WFC3UV_F275W": 271,
    "PSFSTD_WFC3UV_F438W": 433,
    "PSFSTD_WFC3UV_F606W": 589,
    "STDPSF_WFC3UV_F814W": 803,
    "PSFSTD_WFC3IR_F140W": 1392,
    "PSFSTD_WFC3IR_F160W": 1537,
    "STDPSF_NRCAL_F444W": 4400,
}
# As `source=optics`, with fewer templates.
SETTINGS = TrainingSettings(
    Model(n_templates=2000, rank=400, n_frequencies=48),
    Augmentation(flip=False, scale=0.03, rotation=3, skew=1, blur=0.15, ripple=0.08),
)


def difference(psf, star):
    return 100 * misfit(psf.astype(float), star, (0, 0))


def mean_core(psfs):
    return FINE.normalise(FINE.recentre(psfs), 5).mean(0)[FINE.radii <= 5]


def without_its_grid(stem, wavelength):
    """RMS error, in percent, of the mean PSF within 5 pixels."""
    name, row = GridName.parse(stem), {"grid": stem}
    truth = mean_core(embed(library(f"{stem}.fits").grid.planes[0]))
    exposure = Exposure(1, name.detector, name.filter, wavelength_nm=wavelength)
    others = [other for other in shipped_grids() if other.filter != name.filter]
    for column, grids in {"neighbours": others, "optics": []}.items():
        recipe = camera_recipe(instrument_named(name.detector), exposure, Geometry((9, 9)), grids)
        error = np.linalg.norm(mean_core(recipe.templates().images) - truth)
        lacking = column == "neighbours" and not recipe.grids
        row[column] = np.nan if lacking else float(100 * error / np.linalg.norm(truth))
    return row


if __name__ == "__main__":
    options(__doc__)
    rng, rows = np.random.default_rng(0), []
    for name, optics in GRIDS.items():
        prior, grid = (
            fit_base(from_optics(Optics(**optics, n_templates=240)), SETTINGS),
            library(name),
        )
        nodes = grid.grid.layout.nodes()
        truths = [FINE.recentre(grid(*nodes[index])) for index in rng.permutation(len(nodes))[:9]]
        posteriors = [
            sample_posterior(simulate_star(truth, 5e4, rng)[0], prior) for truth in truths
        ]
        stars = [render(truth, 0, 0)[STAMP] for truth in truths]
        rows.append(
            {
                "real grid": name,
                "peak, optics / real": prior.mean_psf.max() / np.mean(truths, 0).max(),
                "within 2 pixels, optics / real": FINE.enclosed_flux(prior.mean_psf, 2)
                / FINE.enclosed_flux(np.mean(truths, 0), 2),
                "mean's error, %": np.mean([difference(prior.mean_psf, star) for star in stars]),
                "posterior's error, %": np.mean(
                    [difference(p.psf.mean(0), s) for p, s in zip(posteriors, stars, strict=True)]
                ),
                "central chi2": np.mean([p.summary()["chi2_central"] / 121 for p in posteriors]),
            }
        )
    show("Priors from optics, and simulated stars of 5e4 electrons made from real ePSFs", rows)

    model = fits.getdata(reference("tinytim_acswfc1_f814w.fits")).astype(float)
    y, x = np.unravel_index(model.argmax(), model.shape)
    star = model[y - 5 : y + 6, x - 5 : x + 6]
    ours = FINE.normalise(
        FINE.recentre(from_optics(Optics(camera="acs_wfc", n_templates=100)).images), 10
    )
    row = {
        "mean of the preset": difference(ours.mean(0), star),
        "nearest of 100 templates": min(difference(psf, star) for psf in ours),
        "real ePSF there": difference(library("STDPSF_ACSWFC_F814W.fits")(1, 2045, 1024), star),
    }
    show("Difference from Tiny Tim (%)", [row])

    rows = [without_its_grid(*withheld) for withheld in WITHHELD.items()]
    show("Error of the mean of prior=auto, without the filter's own grid (%)", rows)
