"""Roman level-2 files whose stars are drawn by GalSim's `roman` module."""

import galsim
import galsim.roman
import gwcs
import numpy as np
from astropy import coordinates, units
from astropy.modeling import models
from astropy.time import Time
from roman_datamodels.datamodels import ImageModel
from scipy.optimize import least_squares

from pixelpsf.psf.grid import embed
from pixelpsf.psf.rendering import star_model

SECONDS, GAIN, SKY, READ_NOISE, SCALE, REACH = 140.0, 2.0, 90.0, 9.0, 0.11, 24
START = Time("2027-03-01T04:00:00")


def distorted_wcs():
    """A tangent plane that is turned, with 2 pixels of quadratic distortion over 1,000."""
    bend = models.Mapping((0, 1, 0, 1)) | (
        models.Polynomial2D(2, c1_0=1, c2_0=2e-6) & models.Polynomial2D(2, c0_1=1, c1_1=-2e-6)
    )
    linear = models.Rotation2D(35) | (models.Scale(-SCALE / 3600) & models.Scale(SCALE / 3600))
    sky = models.Pix2Sky_TAN() | models.RotateNative2Celestial(268.0, -29.0, 180)
    detector = gwcs.Frame2D(name="detector", unit=(units.pix, units.pix))
    world = gwcs.CelestialFrame(reference_frame=coordinates.ICRS(), name="world")
    return gwcs.WCS([(detector, bend | linear | sky), (world, None)])


class RomanFrame:
    """A square of `side` pixels that has the PSF variation of a whole detector."""

    def __init__(self, band, detector, side):
        self.band, self.detector, self.side, self.wcs = band, detector, side, distorted_wcs()
        names = galsim.roman.getBandpasses()
        self.name = next(name for name in names if name[1:] == band[1:])
        passband = names[self.name]
        self.wavelengths = np.linspace(passband.blue_limit, passband.red_limit, 7)[1:-1]
        self.weights = passband(self.wavelengths) / passband(self.wavelengths).sum()

    def star(self, x, y):
        """A star of unit flux on the pixels around (x, y)."""
        place = galsim.PositionD(*np.array([x, y]) * galsim.roman.n_pix / self.side)
        parts = [
            weight * galsim.roman.getPSF(self.detector, self.name, place, 8, wavelength=wavelength)
            for wavelength, weight in zip(self.wavelengths, self.weights, strict=True)
        ]
        psf = galsim.Convolve(galsim.Add(parts), galsim.Gaussian(sigma=galsim.roman.jitter_rms))
        side, offset = 2 * REACH + 1, (x - round(x), y - round(y))
        return psf.drawImage(nx=side, ny=side, scale=SCALE, offset=offset, dtype=float).array

    def model(self, n_stars, rng):
        """Stars of 5,000 to 100,000 electrons. `self.stars` has their x, y and DN per second."""
        light, self.stars = np.full((self.side,) * 2, SKY), []
        for x, y in rng.uniform(REACH, self.side - REACH - 1, (n_stars, 2)):
            electrons = np.exp(rng.uniform(np.log(5e3), np.log(1e5)))
            window = tuple(slice(round(at) - REACH, round(at) + REACH + 1) for at in (y, x))
            light[window] += electrons * self.star(x, y).clip(0)
            self.stars.append((x, y, electrons / GAIN / SECONDS))
        counts = rng.poisson(light) + rng.normal(0, READ_NOISE, light.shape)
        model = ImageModel.create_fake_data(shape=light.shape)
        model.data = (counts / GAIN / SECONDS).astype("f4")
        model.err = (np.sqrt(counts.clip(0) + READ_NOISE**2) / GAIN / SECONDS).astype("f2")
        meta = model.meta
        meta.instrument.detector, meta.instrument.optical_element = (
            f"WFI{self.detector:02}",
            self.band,
        )
        meta.exposure.start_time, meta.exposure.end_time = START, START + SECONDS * units.s
        meta.exposure.exposure_time = meta.exposure.effective_exposure_time = SECONDS
        meta.photometry.conversion_megajanskys = 0.6
        meta.photometry.pixel_area = np.radians(SCALE / 3600) ** 2
        meta.wcs = self.wcs
        return model

    def write(self, path, n_stars, rng):
        self.model(n_stars, rng).save(path)


def error_of(draws, star):
    """What the mean PSF leaves of a star's central 11x11 after fitting flux and position."""
    psf, core = embed(draws.image()), star[REACH - 5 : REACH + 6, REACH - 5 : REACH + 6]

    def residuals(parameters):
        return (star_model(psf, np.append(parameters, 0))[11:22, 11:22] - core).ravel()

    start = [draws.x - round(draws.x), draws.y - round(draws.y), core.sum()]
    return np.linalg.norm(least_squares(residuals, start).fun) / np.linalg.norm(core)
