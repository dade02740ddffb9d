"""Real stars split into those that a method is given and those that it must predict."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from astropy.table import Table
from scipy import ndimage
from scipy.optimize import least_squares

from benchmarks.common import OUTPUT, reference
from pixelpsf import load_prior
from pixelpsf.analysis.stars import find_stars
from pixelpsf.field.joint import joint_field
from pixelpsf.images.calibration import read_frame
from pixelpsf.images.cutout import SATURATED
from pixelpsf.images.dataset import read_dataset, write_dataset
from pixelpsf.images.options import Calibration
from pixelpsf.inference.likelihood import Likelihood
from pixelpsf.prior.storage import save_prior
from pixelpsf.psf.rendering import star_jacobian, star_model
from pixelpsf.scene.options import Selection

# The real images on which the peers are tuned, and the library ePSF of each that has one.
IMAGES = {
    "iebc16udq_edited_flt.fits": "PSFSTD_WFC3IR_F160W.fits",
    "j8bt06nyq_crflagged_flt.fits": None,
    "viking_z.fits": None,
    "emmi.fits": None,
    "eso085.fit": None,
}
WEIGHTS = {
    "emmi.fits": "emmi.weight.fits",
    "uds_f444w_sci.fits": "uds_f444w_wht.fits",
    "wfc3ir_sci_psf.fits": "wfc3ir_ivm_psf.fits",
    "wfc3ir_sci_J0005-0006.fits": "wfc3ir_ivm_J0005-0006.fits",
}
N_UNSEEN = 10
FLOOR = 0.01
WORST_PIXELS = 2
# An unseen star is unsaturated, and has this share of its central pixels unmasked.
USABLE_FRACTION = 0.9


def frame_of(name):
    weight = reference(WEIGHTS[name]) if name in WEIGHTS else None
    return read_frame(reference(name), Calibration(weight=weight))


@cache
def stars_of(name):
    """An image's dataset and prior, as a run with no options finds them. They are stored."""
    folder = OUTPUT / "unseen" / name.split(".")[0]
    if not (folder / "stars.fits").exists():
        dataset, prior = find_stars(frame_of(name), "auto", Selection())
        save_prior(prior, folder / "prior.safetensors")
        write_dataset(dataset, folder / "stars.fits")
    return read_dataset(folder / "stars.fits"), load_prior(folder)


@dataclass
class Unseen:
    """A star's central 11x11 pixels, with their sky and photon noise and a floor of 1%."""

    cutout: object
    start: np.ndarray

    def __post_init__(self):
        cutout = self.cutout
        self.used = cutout.good & cutout.psf_grid.central
        self.data = Likelihood(cutout).target[self.used]
        floor = FLOOR * (self.data - self.start[3])
        self.error = np.sqrt((cutout.variance - cutout.floor_variance)[self.used] + floor**2)

    def fit(self, psf):
        """(dx, dy, flux, sky), and the residuals in units of the error."""
        psf_grid, scale = self.cutout.psf_grid, 1 / self.error

        def residuals(parameters):
            return (star_model(psf, parameters, psf_grid=psf_grid)[self.used] - self.data) * scale

        def jacobian(parameters):
            return star_jacobian(psf, parameters, psf_grid=psf_grid)[self.used] * scale[:, None]

        best = least_squares(residuals, self.start, jacobian, method="lm", x_scale="jac").x
        return best, (self.data - star_model(psf, best, psf_grid=psf_grid)[self.used]) / self.error

    def kept(self, residuals):
        return np.abs(residuals).argsort().argsort() < len(residuals) - WORST_PIXELS

    def chi2(self, psf):
        _, residuals = self.fit(np.asarray(psf, float))
        return np.mean(residuals[self.kept(residuals)] ** 2)

    def squared_pull(self, draws):
        """The mean squared residual over its predicted variance: the noise's and the draws'."""
        psf_grid, mean = self.cutout.psf_grid, draws.mean(0, dtype=float)
        best, residuals = self.fit(mean)
        fitted = np.linalg.qr(
            star_jacobian(mean, best, psf_grid=psf_grid)[self.used] / self.error[:, None]
        ).Q
        changes = star_model(draws - mean, best, psf_grid=psf_grid)[:, self.used] - best[3]
        changes = changes / self.error
        changes -= changes @ fitted @ fitted.T
        pulls = residuals / np.sqrt(1 - np.square(fitted).sum(1) + changes.var(0, ddof=1))
        return np.mean(pulls[self.kept(pulls)] ** 2)


def brightest_first(dataset):
    return [dataset.cutouts[row] for row in dataset.brightest_first(dataset.cutouts)]


def light_of(cutout, psf):
    """A star's light without its sky. Masked pixels are filled from a fit of `psf`."""
    likelihood = Likelihood(cutout)
    parameters = likelihood.fit(psf)
    return np.where(cutout.good, cutout.light, likelihood.star(psf, parameters)) - parameters[3]


def whole_stars(dataset):
    """The stars that are unsaturated and hardly masked, brightest first."""

    def is_whole(cutout):
        central = cutout.mask[cutout.psf_grid.central]
        return not (central & SATURATED).any() and np.mean(central == 0) >= USABLE_FRACTION

    return list(filter(is_whole, brightest_first(dataset)))


class Trial:
    """Every second one of an image's twenty brightest whole stars is unseen; `split` says which.

    The `n_given` brightest of the others are given, or all of them.
    """

    def __init__(self, name, n_given=None, split=0, found=None):
        self.name, self.library = name, IMAGES.get(name)
        self.dataset, self.prior = found or stars_of(name)
        stars = brightest_first(self.dataset)
        unseen = whole_stars(self.dataset)[split : 2 * N_UNSEEN : 2]
        self.given = [cutout for cutout in stars if cutout not in unseen][:n_given]
        self.unseen = [Unseen(cutout, self._start(cutout)) for cutout in unseen]

    def _start(self, cutout):
        central = replace(cutout, mask=~(cutout.good & cutout.psf_grid.central))
        return Likelihood(central).fit(self.prior.mean_psf)

    def field(self):
        """Ours, on the peers' cutouts. Its prior is that of a run that lists only those stars."""
        places = [(cutout.chip, *map(float, cutout.centre)) for cutout in self.given]
        listed = Table(rows=places, names=("chip", "x", "y"))
        dataset, prior = find_stars(frame_of(self.name), "auto", Selection(), listed)
        stars = list(map(dataset.star, dataset.field_rows))
        same_pixels = prior.psf_grid == self.prior.psf_grid
        return joint_field(self.given if same_pixels else stars, prior, dataset.geometry)

    def median_stack(self):
        """Of the given stars, each centred and scaled by a fit, as a function of the place."""
        psf_grid, stars = self.prior.psf_grid, []
        for cutout in self.given:
            dx, dy, flux, sky = Likelihood(cutout).fit(
                self.prior.mean_at(*cutout.detector_position)
            )
            nearest = ndimage.distance_transform_edt(~cutout.good, return_indices=True)[1]
            at = psf_grid.cutout_centre + np.array(
                np.meshgrid(dy + psf_grid.offsets, dx + psf_grid.offsets, indexing="ij")
            )
            star = ndimage.map_coordinates(cutout.light[tuple(nearest)], at, mode="nearest")
            seen = ndimage.map_coordinates(cutout.good, at, order=0, mode="nearest")
            stars.append(np.ma.array((star - sky) / flux, mask=~seen))
        stack = np.ma.median(np.ma.array(stars), 0).filled(0)
        return lambda *_: stack

    def pull(self, field):
        """The RMS of the unseen stars' residuals over their predicted spread."""
        squares = [
            s.squared_pull(field.on_detector(*s.cutout.detector_position)) for s in self.unseen
        ]
        return float(np.sqrt(np.mean(squares)))

    def mean_of(self, field):
        """A field's mean PSF on the unseen stars' grid, which near a boundary may be another."""
        along = field.psf_grid.cubic_weights(self.prior.psf_grid.offsets)
        return lambda *place: along @ field.means([place])[0] @ along.T

    def score(self, model):
        """The geometric mean chi-square a pixel, for a function from (chip, x, y) to an ePSF."""
        chi2 = [star.chi2(model(*star.cutout.detector_position)) for star in self.unseen]
        return float(np.exp(np.mean(np.log(chi2))))
