"""Every method on the same stars: on the pixels that it saw, and on a fifth that it did not."""

import numpy as np

from benchmarks.common import F606W, F814W, OUTPUT, held_out_psfs, library, options, show, star_at
from benchmarks.real_stars import run_case
from pixelpsf import InputError, Sampler, open_results, sample_posterior
from pixelpsf.baselines.aperture import fit_aperture
from pixelpsf.baselines.fit import fit_fixed_psf
from pixelpsf.baselines.moffat import fit_moffat
from pixelpsf.baselines.psfex import run_psfex
from pixelpsf.inference.goodness import goodness, normalised_residuals


def fit_all(cutouts, prior, template, sampler, seconds=1):
    """For each method, each star's (models, flux)."""
    posteriors = [sample_posterior(cutout, prior, sampler=sampler) for cutout in cutouts]
    fits = {"moffat": [fit_moffat(sampler.likelihood(cutout), 10) for cutout in cutouts]}
    fixed = {"template": template}
    try:
        fixed["psfex"] = run_psfex(cutouts, prior.mean_psf, 10, seconds)
    except InputError as error:
        print(f"No psfex: {error}")
    for name, psf_at in fixed.items():
        fits[name] = [
            fit_fixed_psf(sampler.likelihood(c), psf_at(*c.detector_position)) for c in cutouts
        ]
    fits["aperture"] = [
        fit_aperture(p.cutout, p.x.mean(), p.y.mean(), 10, prior.mean_psf) for p in posteriors
    ]
    return {"posterior": [(p.model, p.flux.mean()) for p in posteriors]} | {
        name: [(fit.model, fit.values["flux"]) for fit in stars] for name, stars in fits.items()
    }


def compare(cutouts, prior, template, seconds=1):
    rng = np.random.default_rng(0)
    hidden = [(rng.random((32, 32)) < 0.2) & cutout.good for cutout in cutouts]
    seen = fit_all(cutouts, prior, template, Sampler(), seconds)
    blind = fit_all(
        [c.masking(h) for c, h in zip(cutouts, hidden, strict=True)],
        prior,
        template,
        Sampler(),
        seconds,
    )
    scores = {
        name: [goodness(cutout, model) for cutout, (model, _) in zip(cutouts, stars, strict=True)]
        for name, stars in seen.items()
        if name != "aperture"
    }
    rows = []
    for name, fits in scores.items():
        unseen = [
            normalised_residuals(cutout, model.reshape(-1, 32, 32).mean(0))[
                pixels & cutout.raster.central
            ]
            for cutout, pixels, (model, _) in zip(cutouts, hidden, blind[name], strict=True)
        ]
        gaps = [
            a["log_likelihood"] - b["log_likelihood"]
            for a, b in zip(scores["posterior"], fits, strict=True)
        ]
        rows.append(
            {
                "method": name,
                "central chi2": np.median([fit["chi2_central"] / fit["n_central"] for fit in fits]),
                "held-out chi2": np.median([np.mean(pixels**2) for pixels in unseen]),
                "median KS p": np.median([fit["ks_p"] for fit in fits]),
                "KS p < 0.01, %": 100 * np.mean([fit["ks_p"] < 0.01 for fit in fits]),
                "log10 likelihood below posterior": np.median(gaps) / np.log(10),
            }
        )
    return rows, seen


def flux_bias(fits, fluxes):
    return {
        name: 100
        * np.median([flux / true - 1 for (_, flux), true in zip(stars, fluxes, strict=True)])
        for name, stars in fits.items()
    }


if __name__ == "__main__":
    _, prior = options(__doc__)
    rng, (psfs, places) = np.random.default_rng(0), held_out_psfs()
    # The truth is the grid from after Servicing Mission 4; the template is the one from before.
    psfs, places = psfs[len(psfs) // 2 :], places[len(psfs) // 2 :]
    fluxes = rng.uniform(7e4, 1.4e5, len(psfs))
    cutouts = [star_at(*star, rng)[0] for star in zip(psfs, places, fluxes, strict=True)]
    rows, fits = compare(cutouts, prior, library(F814W[0]))
    show(f"{len(cutouts)} bright simulated stars from held-out templates", rows)

    papers = fit_all(cutouts, prior, library(F814W[0]), Sampler(operator="bilinear16"))
    both = {"cubic": fits, "bilinear16": papers}
    show("Median flux bias (%)", [{"operator": k} | flux_bias(v, fluxes) for k, v in both.items()])

    folder = OUTPUT / "acs_wfc_f606w"
    results = open_results(folder if folder.exists() else run_case(folder.name))
    cutouts = [results.posterior(id).cutout for id in results.catalog["id"]]
    show("4 real ACS/WFC F606W stars", compare(cutouts, results.prior, library(F606W[0]), 400)[0])
