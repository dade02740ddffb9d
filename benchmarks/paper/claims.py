"""The paper's claims. Each test returns its figure in words, and whether it meets the claim.

The paper states most claims in words, so the limits here are our reading of them. A test returns
None if a sample cannot decide it.
"""

import json
from collections import defaultdict
from functools import partial

import numpy as np
from scipy import stats

from benchmarks.common import F814W, PAPER_PRIOR_FITS, reference
from pixelpsf import sample_posterior, sample_prior
from pixelpsf.prior.templates.sources import read_templates

TRADITIONAL = ("moffat", "template", "psfex")
# A test rejects its hypothesis below this p-value.
LEVEL = 0.01


def noise_like(sample):
    chi2 = np.median(sample.chi2("posterior")[sample.bright])
    return f"{chi2:.2f}", 0.8 < chi2 < 1.25


def rejected(method, sample):
    fraction = np.mean(sample.column(method, "ks_p")[sample.bright] < LEVEL)
    return f"{fraction:.0%}", fraction < 0.1 if method == "posterior" else fraction >= 0.5


def overfitted(sample):
    total, count = (sample.column("psfex", name) for name in ("chi2_central", "n_central"))
    fraction = np.mean(stats.chi2.cdf(total, count) < LEVEL)
    return f"{fraction:.0%}", fraction > 5 * LEVEL


def likelihood_gain(sample):
    best = np.nanmax([sample.column(method, "log_likelihood") for method in TRADITIONAL], 0)
    gains = (sample.column("posterior", "log_likelihood") - best) / np.log(10)
    return f"{(gain := np.median(gains[sample.bright])):.0f}", gain >= 2


def flux_deficit(method, sample):
    ratio = np.nanmedian(sample.column(method, "flux") / sample.column("posterior", "flux"))
    return f"{ratio - 1:+.1%}", ratio < 0.975


def unbiased(sample):
    if sample.truth is None:
        return None
    bias = np.median(sample.column("posterior", "flux") / sample.true_fluxes) - 1
    return f"{bias:+.1%}", abs(bias) < 0.01


def _core(draws):
    mean = draws.mean(0)
    return draws[:, mean > 0.05 * mean.max()]


def _spread(posterior):
    core = _core(posterior.psf)
    return np.linalg.norm(core.std(0)) / np.linalg.norm(core.mean(0))


def wider_if_faint(sample):
    spreads = np.array(list(map(_spread, sample.posteriors)))
    ratio = np.median(spreads[sample.stars["rank"] > 2 / 3]) / np.median(spreads[sample.bright])
    return f"{ratio:.1f}", ratio > 1


def wider_if_masked(sample):
    """The brightest stars are sampled again, with and without half of their pixels."""
    ratios, rng = [], np.random.default_rng(0)
    for posterior in sample.posteriors[:6]:
        whole, prior = posterior.cutout, sample.results[0].prior
        halved = whole.masking(rng.random(whole.data.shape) < 0.5)
        before, after = (_spread(sample_posterior(each, prior)) for each in (whole, halved))
        ratios.append(after / before)
    return f"{np.median(ratios):.1f}", np.median(ratios) > 1


def non_gaussian(sample):
    tests = (stats.normaltest(_core(each.psf).astype(float)) for each in sample.posteriors)
    fraction = np.mean([np.mean(test.pvalue < LEVEL) for test in tests])
    return f"{fraction:.0%}", fraction > 10 * LEVEL


def interpolation_beats(methods, left_out, sample):
    others = [np.nanmedian(sample.chi2(method, left_out)[sample.bright]) for method in methods]
    ours = np.nanmedian(sample.chi2("weighted_mean", True)[sample.bright])
    return f"{ours:.1f} against {np.nanmin(others):.1f}", ours < np.nanmin(others)


def not_copies(sample):
    """Compare each draw's distance from the nearest template with that between templates."""
    if sample.truth is None:
        return None
    templates = read_templates([reference(name) for name in F814W]).images[:, 30:71, 30:71]
    draws = sample_prior(sample.results[0].prior, 32)[:, 44:85, 44:85]
    templates, draws = (a / a.sum((1, 2), keepdims=True) for a in (templates, draws))
    to_templates, between = (
        np.sort([np.linalg.norm(templates - psf, axis=(1, 2)) for psf in psfs])
        for psfs in (draws, templates)
    )
    ratio = np.median(to_templates[:, 0]) / np.median(between[:, 1])
    return f"{ratio:.1f}", ratio > 1


def too_narrow(sample):
    """Compare the first and the last epoch of `benchmarks.paper_prior`, if that has been run."""
    if not PAPER_PRIOR_FITS.exists():
        return None
    sampler, by_epoch = "moment" if sample.likelihood == "ours" else "paper", defaultdict(list)
    kinds = ("real",) if sample.truth is None else ("bright", "defocused")
    for row in map(json.loads, PAPER_PRIOR_FITS.read_text().splitlines()):
        if row["prior"] != "shipped" and row["sampler"] == sampler and row["stars"] in kinds:
            by_epoch[int(row["prior"].removeprefix("epoch "))].append(row["chi2"])
    if len(by_epoch) < 2:
        return None
    early, late = (np.mean(by_epoch[end(by_epoch)]) for end in (min, max))
    return f"{early:.2f}, {late:.2f}", late > 1.1 * early


# Each claim, with the quantity that tests it.
CLAIMS = {
    "The posterior's residuals are at the noise: reduced χ²": noise_like,
    "They are normal: stars that fail a KS test": partial(rejected, "posterior"),
    "A Moffat profile fails that test": partial(rejected, "moffat"),
    "The library template fails it": partial(rejected, "template"),
    "PSFEx fails it": partial(rejected, "psfex"),
    "PSFEx overfits some stars: those with too low a χ²": overfitted,
    "The likelihood is orders of magnitude higher: how many": likelihood_gain,
    "The template's fluxes are about 5% below the posterior's": partial(flux_deficit, "template"),
    "So are PSFEx's": partial(flux_deficit, "psfex"),
    "The posterior's fluxes are unbiased: error against the truth": unbiased,
    "Faint stars get a wider posterior: by this factor": wider_if_faint,
    "So do stars with half of their pixels masked": wider_if_masked,
    "The posterior is far from Gaussian: samples that fail a normality test": non_gaussian,
    "A left-out star's interpolated PSF beats every traditional fit: χ²": partial(
        interpolation_beats, TRADITIONAL, False
    ),
    "The weighted mean beats a linear fit: χ²": partial(interpolation_beats, ("linear",), True),
    "Prior draws are not copies: distance from a template, over that between templates": not_copies,
    "Training for too long makes the prior too narrow: χ² early and late": too_narrow,
    "Of 3,573 candidates on 108 frames, 1,355 are stars": lambda _: None,
}


def claims_table(samples):
    """One row for each claim.

    It is reproduced if, with one of the likelihoods, every sample that can test it agrees.
    """
    for claim, test in CLAIMS.items():
        found = {sample.name: test(sample) for sample in samples}
        met = defaultdict(list)
        for sample in filter(lambda sample: found[sample.name], samples):
            met[sample.likelihood].append(found[sample.name][1])
        verdict = "Reproduced" if any(map(all, met.values())) else "Not reproduced"
        cells = {
            name: "" if not result else f"**{result[0]}**" if result[1] else result[0]
            for name, result in found.items()
        }
        yield {"claim": claim, "result": verdict if met else "Not testable"} | cells
