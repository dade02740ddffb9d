"""A quadruply lensed quasar in lenstronomy, fitted without and with the PSF's error map.

All is simulated, in electrons and arcseconds. It saves lensed_quasar.png.
"""

import matplotlib.pyplot as plt
import numpy as np
from lenstronomy.Data.imaging_data import ImageData
from lenstronomy.Data.psf import PSF
from lenstronomy.ImSim.image_linear_solve import ImageLinearFit
from lenstronomy.LensModel.lens_model import LensModel
from lenstronomy.LightModel.light_model import LightModel
from lenstronomy.PointSource.point_source import PointSource
from scipy import ndimage, optimize

import pixelpsf

SIDE, PIXEL, SKY_VARIANCE = 61, 0.05, 85
# The Einstein radius, the lens's two ellipticities, and the source's x and y.
TRUTH = np.array([0.9, 0.12, 0.05, 0.04, 0.02])
rng = np.random.default_rng(1)
prior = pixelpsf.load_prior()


def true_psf(x, y):
    library = prior.mean_at(1, x, y)[None, 1:, 1:]
    blurred = 0.9 * library + 0.1 * ndimage.gaussian_filter(library, (0, 5, 5))
    return pixelpsf.PSFDraws(blurred, norm_radius=10, chip=1, x=x, y=y)


def with_noise(light):
    return rng.normal(light, np.sqrt(light + SKY_VARIANCE)), light + SKY_VARIANCE


def imager(kwargs_psf, data, variance):
    corner = -PIXEL * (SIDE // 2)
    grid = {"ra_at_xy_0": corner, "dec_at_xy_0": corner, "transform_pix2angle": PIXEL * np.eye(2)}
    lens = LensModel(["SIE"])
    return ImageLinearFit(
        ImageData(data, noise_map=np.sqrt(variance), **grid),
        PSF(**kwargs_psf),
        lens,
        source_model_class=LightModel(["SERSIC"]),
        point_source_class=PointSource(["SOURCE_POSITION"], lens, [False]),
    )


def scene(parameters):
    """The lens, the host and the quasar. A fit solves for the amplitudes."""
    radius, e1, e2, x, y = parameters
    return {
        "kwargs_lens": [{"theta_E": radius, "e1": e1, "e2": e2, "center_x": 0, "center_y": 0}],
        "kwargs_source": [
            {"amp": 3e4, "R_sersic": 0.2, "n_sersic": 1, "center_x": x, "center_y": y}
        ],
        "kwargs_ps": [{"ra_source": x, "dec_source": y, "point_amp": [2e5, 1.7e5, 1.2e5, 8e4]}],
    }


def fit(kwargs_psf):
    """The Einstein radius, its error, and the residuals in sigma."""
    model = imager(kwargs_psf, data, variance)

    def residuals(parameters):
        model.reset_point_source_cache()  # Or the images stay where they last were.
        image, psf_variance, *_ = model.image_linear_solve(**scene(parameters))
        return ((data - image) / np.sqrt(variance + psf_variance)).ravel()

    best = optimize.least_squares(residuals, TRUTH + 0.001, diff_step=1e-4, ftol=1e-3)
    return best.x[0], np.linalg.inv(best.jac.T @ best.jac)[0, 0] ** 0.5, best.fun.reshape(SIDE, -1)


# With a real image: draws = pixelpsf.fit_image("image.fits").at(x, y)
stars = [
    pixelpsf.Cutout(*with_noise(3e4 * true_psf(x, y).image()[::4, ::4]), corner=(x - 16, y - 16))
    for x, y in [(700, 500), (1600, 800), (1000, 1500)]
]
draws = pixelpsf.infer_field(stars, prior, n_samples=16).at(1100, 900)
blank = np.ones((SIDE, SIDE))
telescope = imager(true_psf(1100, 900).to_lenstronomy(), blank, blank)
data, variance = with_noise(telescope.image(**scene(TRUTH)))

results = {
    "Without the map": fit(draws.to_lenstronomy()),
    "With it": fit(draws.to_lenstronomy(error_map=True)),
}

figure, (first, *others) = plt.subplots(ncols=3, figsize=(9, 3.3), layout="constrained")
first.imshow(np.arcsinh(data / 30), origin="lower", cmap="gray")
first.set_title(f"Einstein radius\n{1000 * TRUTH[0]:.2f} mas")
for panel, (name, (radius, error, sigmas)) in zip(others, results.items(), strict=True):
    panel.set_title(f"{name}\n{1000 * radius:.2f} ± {1000 * error:.2f} mas")
    print(panel.get_title().replace("\n", ": "))
    panel.imshow(sigmas, origin="lower", clim=(-5, 5), cmap="RdBu_r")
figure.colorbar(panel.images[0], label="Residual over its error")
figure.savefig("lensed_quasar.png", dpi=80)
