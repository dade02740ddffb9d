"""A faint galaxy under a quasar, in AstroPhot: with one fixed PSF, and with the PSF's modes free.

All is simulated, in electrons and pixels. It saves quasar_host.png.
"""

import astrophot as ap
import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.signal import fftconvolve

import pixelpsf

QUASAR, HOST, RADIUS, SKY, READ_NOISE = 2e5, 2e4, 2.0, 60, 5
prior, rng = pixelpsf.load_prior(), np.random.default_rng(0)


def observe(x, y, flux, host=0.0):
    """A cutout, through a PSF that is a little further out of focus than the library's."""
    psf = prior.mean_at(1, x, y)[1:, 1:]
    psf = 0.9 * psf + 0.1 * gaussian_filter(psf, 5)
    disc = np.exp(-1.678 * np.hypot(*np.mgrid[-63:64, -63:64]) / 4 / RADIUS)
    source = flux * psf + host * fftconvolve(psf, disc / disc.sum(), "same")
    mean = SKY + source[2::4, 2::4]
    return rng.normal(mean, np.sqrt(mean + READ_NOISE**2)), mean + READ_NOISE**2


# With a real image: draws = pixelpsf.fit_image("image.fits").at(x, y)
stars = [
    pixelpsf.Cutout(*observe(x, y, 2e4), corner=(x - 15, y - 15))
    for x, y in [(1500, 600), (2600, 900), (1900, 1600)]
]
draws = pixelpsf.infer_field(stars, prior, n_samples=8).at(2000, 1000)
data, variance = observe(2000, 1000, QUASAR, HOST)
target = ap.TargetImage(data=data, variance=variance, crpix=(15, 15))


def fit(modes):
    """The host's flux, its error, and the residuals in sigma."""
    psf = draws.to_astrophot(modes=modes)
    quasar = ap.Model(
        model_type="point model", target=target, psf=psf, center=(0.2, 0.2), flux=QUASAR,
        sampling_mode="midpoint", jacobian_maxparams=100,
    )  # fmt: skip
    # The host is faint and smooth, so a coarse, fixed PSF will do for it.
    host = ap.Model(
        model_type="exponential galaxy model", target=target, psf=draws.to_astrophot(upsample=2),
        center=quasar.center, q=1, PA=0, Re=2.5, Ie=300, integrate_mode="none",
    )  # fmt: skip
    host.q.to_static()
    host.PA.to_static()
    sky = ap.Model(model_type="flat sky model", target=target, center=(0, 0), I0=SKY)
    model = ap.Model(model_type="group model", target=target, models=[quasar, host, sky])
    constraint = psf.prior(model) if modes else None
    result = ap.fit.LM(model, constraint=constraint, L0=1e-3, relative_tolerance=1e-3, verbose=0)
    result.fit(update_uncertainty=False)

    # An exponential disc's flux is 11.95 Ie Re².
    names = model.build_params_array_names()
    chosen = [names.index("Ie"), names.index("Re")]
    brightness, radius = host.Ie.value.item(), host.Re.value.item()
    flux = 11.95 * brightness * radius**2
    slopes = flux * np.array([1 / brightness, 2 / radius])
    error = np.sqrt(slopes @ result.covariance_matrix.numpy()[np.ix_(chosen, chosen)] @ slopes)
    return flux, error, (data - model().data.numpy()) / np.sqrt(variance)


results = {"Fixed PSF": fit(modes=False), "Modes free": fit(modes=True)}

figure, axes = plt.subplots(1, 3, figsize=(9, 3.2), layout="constrained")
axes[0].imshow(data, origin="lower", norm="log", cmap="gray")
axes[0].set_title(f"Quasar, and a host of {HOST:.0f}")
for axis, (name, (flux, error, residuals)) in zip(axes[1:], results.items(), strict=True):
    print(title := f"{name}: {flux:.0f} ± {error:.0f}")
    shown = axis.imshow(residuals, origin="lower", vmin=-5, vmax=5, cmap="RdBu_r")
    axis.set_title(title)
figure.colorbar(shown, label="Residual over noise")
figure.savefig("quasar_host.png", dpi=80)
