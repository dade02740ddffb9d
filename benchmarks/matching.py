"""PSF matching: aperture ratios of real stars between bands, and the coverage of a known kernel."""

import warnings

import galsim
import numpy as np
from astropy.io import fits
from astropy.stats import mad_std
from photutils.aperture import ApertureStats, CircularAnnulus, CircularAperture
from photutils.centroids import centroid_2dg, centroid_sources
from photutils.psf_matching import make_wiener_kernel
from scipy import signal
from scipy.spatial import KDTree

import pixelpsf
from benchmarks.common import options, reference, show
from pixelpsf.analysis.matching import match_frame
from pixelpsf.psf.matching import Stack, matching_kernel, solve_kernels
from tests.helpers import add_source

RADII, SKY_RING = (2.5, 8.0), (12, 18)
PAIRS = ["kids_g:viking_y", "kids_g:viking_z", "viking_z:viking_y", "viking_y:kids_g"]


def concentrations(image, stars):
    """Each star's flux within the smaller radius over that within the larger, about its centre."""
    places = np.transpose(centroid_sources(image, *stars.T, 7, centroid_func=centroid_2dg))
    sky = ApertureStats(image, CircularAnnulus(places, *SKY_RING)).median
    apertures = [CircularAperture(places, radius) for radius in RADII]
    inner, outer = (each.do_photometry(image)[0] - sky * each.area for each in apertures)
    return inner / outer


def common_stars(source, target, count):
    """The brightest stars of both frames, which are on one pixel grid, by the fainter rank."""
    tables = [frame.dataset.candidates for frame in (source, target)]
    tables = [t[np.isin(t["status"], ("ok", "not_selected")) & (t["snr"] > 0)] for t in tables]
    ours, theirs = (np.column_stack([t["x"], t["y"]]) for t in tables)
    gaps, partners = KDTree(theirs).query(ours)
    snr = np.minimum(tables[0]["snr"], tables[1]["snr"][partners]) * (gaps < 1.5)
    return ours[np.argsort(-snr)[:count]]


def real_pair(series, source, target, count):
    frames = [series.analysis[name] for name in (source, target)]
    before, goal = (fits.getdata(reference(f"{name}.fits")) for name in (source, target))
    matched, stars = match_frame(frames[0], target, series), common_stars(*frames, count)
    sky, wanted = np.median(before), concentrations(goal, stars)
    images = {
        "unmatched": before,
        "central": signal.oaconvolve(before - sky, matched.kernels[1], "same"),
        "varying": matched.images[1],
    }
    row = {"pair": f"{source} to {target}", "noise factor": matched.noise_amplification}
    for name, image in images.items():
        excess = 100 * (concentrations(image, stars) / wanted - 1)
        row[name] = f"{np.median(excess):+.1f} ± {mad_std(excess):.1f} ({excess.std():.1f})"
    return row


def random_profile(beta, fwhm, variation, rng):
    """A Moffat profile whose log size and shear vary as waves of that RMS over a unit square."""
    waves, phases = rng.normal(0, 3, (3, 2)), rng.uniform(0, 2 * np.pi, 3)
    mean = [0, *rng.normal(0, 0.04, 2)]

    def at(place):
        size, g1, g2 = mean + variation * 2**0.5 * np.sin(waves @ place + phases) * [1, 0.5, 0.5]
        return galsim.Moffat(beta, fwhm=fwhm * np.exp(size)).shear(g1=g1, g2=g2)

    return at


def psf_from_stars(profiles, place, across, rng):
    """Fit a frame of stars of 3,000 to 100,000 electrons, each the convolution of `profiles`."""
    side = 48 * across
    image = galsim.Image(side, side, scale=1, xmin=0, ymin=0, dtype=float)
    for cell in np.ndindex(across, across):
        x, y = 48 * np.add(cell, 0.5) + rng.uniform(-3, 3, 2)
        star = galsim.Convolve([profile([x / side, y / side]) for profile in profiles])
        add_source(image, star * np.exp(rng.uniform(np.log(3e3), np.log(1e5))), x, y, 96)
    pixels = rng.poisson(image.array + 300).astype(float)
    return pixelpsf.fit_image(pixels, gain=1, diagnostics=False).at(*place * side)


def coverage(trials, across, variation):
    """The target is the source convolved with a known profile, which is thus the true kernel."""
    inside, ratios = [], []
    for rng in map(np.random.default_rng, range(100, 100 + trials)):
        source = random_profile(rng.uniform(2.5, 4.5), rng.uniform(2, 3), variation, rng)
        blur, place = random_profile(4, rng.uniform(2.5, 3.5), variation, rng), rng.random(2)
        psfs = (psf_from_stars(each, place, across, rng) for each in ([source], [source, blur]))
        kernels = matching_kernel(*psfs)
        side = kernels.shape[-1]
        truth = blur(place).drawImage(nx=side, ny=side, scale=1, method="no_pixel").array
        core = np.hypot(*np.indices(truth.shape) - side // 2) <= 5
        errors, spreads = kernels.mean(0) - truth / truth.sum(), kernels.std(0, ddof=1)
        inside.append([np.mean(abs(errors[core]) < limit * spreads[core]) for limit in (1, 2)])
        ratios.append(np.sum(errors**2) / np.sum(spreads**2))
    means, errors = np.mean(inside, 0), np.std(inside, 0) / trials**0.5
    row = {f"{n} sigma": f"{means[n - 1]:.0%} ± {errors[n - 1]:.0%}" for n in (1, 2)}
    return {"variation": variation, **row, "error / spread": np.mean(ratios) ** 0.5}


def undersampled(prior):
    """The RMS error over subpixel phases in matching the prior's mean PSF to a blurred copy."""
    source = prior.mean_psf[1:, 1:].astype(float)
    target = signal.fftconvolve(source, np.outer(*[signal.windows.gaussian(31, 2)] * 2), "same")
    stacks = [Stack.of(psf[None], 4) for psf in (source, target)]
    (before,), (wanted,) = (stack.stars(15, 4) for stack in stacks)
    kernels = {
        "pixelpsf": solve_kernels(*stacks, 15)[0],
        "photutils": make_wiener_kernel(before[0], wanted[0]),
    }
    errors = {
        n: signal.fftconvolve(before, k[None], "same", (1, 2)) - wanted for n, k in kernels.items()
    }
    return {name: f"{np.linalg.norm(e) / np.linalg.norm(wanted):.1%}" for name, e in errors.items()}


def main():
    arguments, prior = options(
        __doc__, pairs=PAIRS, bright=40, trials=12, across=5, variation=[0.0, 0.05]
    )
    warnings.simplefilter("ignore")
    show("Error for ACS/WFC stars at all subpixel phases", [undersampled(prior)])
    if arguments.bright:
        pairs = [pair.split(":") for pair in arguments.pairs]
        files = [reference(f"{name}.fits") for name in dict.fromkeys(np.ravel(pairs))]
        series = pixelpsf.fit_images(files, diagnostics=False)._series
        rows = [real_pair(series, *pair, arguments.bright) for pair in pairs]
        show("Excess of flux(2.5) / flux(8) in percent: median ± robust scatter (RMS)", rows)
    if arguments.trials:
        rows = [coverage(arguments.trials, arguments.across, v) for v in arguments.variation]
        show("Pixels of the true kernel within the draws' spread (68% and 95% expected)", rows)


if __name__ == "__main__":
    main()
