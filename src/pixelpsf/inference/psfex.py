"""The PSFEx baseline, which runs the external SExtractor and PSFEx programs on star cutouts."""

import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.io import fits
from scipy import ndimage

from pixelpsf.errors import InputError
from pixelpsf.images.cutout import Cutout, extract_square
from pixelpsf.inference.likelihood import Likelihood
from pixelpsf.psf.grid import PSF_SIZE, Array, PSFGrid
from pixelpsf.psf.layout import stacked_position

# The pixel value that SExtractor and PSFEx treat as missing data.
_MASKED = -1e30
# The radius of the aperture by which PSFEx normalises each star, in pixels at 4x oversampling. A
# wider aperture adds noise.
_APERTURE_RADIUS = 6
# The maximum distance, in pixels, between a cutout's centre and the detection matched to its star.
_MATCH_RADIUS = 2.5
# The maximum run time of one call of SExtractor or PSFEx.
_TIMEOUT_MINUTES = 30
_COLUMNS = (
    "X_IMAGE Y_IMAGE XWIN_IMAGE YWIN_IMAGE FLUX_APER(1) FLUXERR_APER(1) FLUX_RADIUS ELONGATION "
    "FLAGS SNR_WIN VIGNET({side},{side})"
)
# The PSFEx settings of Stone et al. Automatic star selection is off: the stars are preselected.
_PSFEX_SETTINGS = {
    "PSF_SIZE": f"{PSF_SIZE - 1},{PSF_SIZE - 1}",
    "BASIS_TYPE": "PIXEL",  # The automatic setting might not use a pixel basis.
    "PSFVAR_DEGREES": 1,
    "CENTER_KEYS": "XWIN_IMAGE,YWIN_IMAGE",
    "SAMPLE_AUTOSELECT": "N",
    "SAMPLE_FWHMRANGE": "0.5,60",
    "PSFVAR_NSNAP": 1,  # With more test positions, PSFEx's diagnostic fits take a minute.
    "CHECKPLOT_TYPE": "NONE",
    "CHECKPLOT_DEV": "NULL",
    "CHECKIMAGE_TYPE": "NONE",
    "WRITE_XML": "N",
    "VERBOSE_TYPE": "QUIET",
}


def polynomial_terms(x: float, y: float, degree: int) -> Array:
    """Evaluate the terms `x^i y^j` up to a total degree, in PSFEx's order: i varies fastest."""
    return np.array([x**i * y**j for j in range(degree + 1) for i in range(degree + 1 - j)])


@dataclass(frozen=True, eq=False)
class PsfexModel:
    """A PSFEx model of a frame's PSF, with one image per term of a polynomial in position."""

    header: fits.Header
    components: Array
    norm_radius: float
    psf_grid: PSFGrid

    def __call__(self, chip: int, x: float, y: float) -> Array:
        """Evaluate the ePSF (128, 128) at a 0-based position on the whole detector."""
        header, scaled = self.header, [0.0, 0.0]
        for axis, value in enumerate(stacked_position(chip, x, y)[: header["POLNAXIS"]]):
            offset = value + 1 - header[f"POLZERO{axis + 1}"]
            scaled[axis] = offset / (header[f"POLSCAL{axis + 1}"] or 1)
        terms = polynomial_terms(scaled[0], scaled[1], header.get("POLDEG1", 0))
        image = np.tensordot(terms, self.components, 1)
        samples = self.psf_grid.offsets / header["PSF_SAMP"] + len(image) // 2
        grid = np.meshgrid(samples, samples, indexing="ij")
        psf = ndimage.map_coordinates(image, grid, order=5, mode="grid-constant")
        flux = self.psf_grid.enclosed_flux(psf, self.norm_radius)
        if not flux > 0:
            raise InputError("PSFEx's model has no positive flux at this position")
        return psf / flux


def _find_programs() -> list[str | None]:
    """Return the paths of SExtractor and PSFEx, with None for a program not on the PATH."""
    extractors = map(shutil.which, ("source-extractor", "sex", "sextractor"))
    return [next(filter(None, extractors), None), shutil.which("psfex")]


def programs_are_installed() -> bool:
    return all(_find_programs())


def run_psfex(
    cutouts: Sequence[Cutout],
    mean_psf: Array,
    norm_radius: float,
    gain: float,
    settings: dict[str, object] | None = None,
) -> PsfexModel:
    """Fit a PSFEx model (Bertin 2011) to one frame, from the stars and masks that pixelpsf uses.

    SExtractor runs on an image tiled with the cutouts. Its catalogue is then shifted by whole
    pixels to the stars' detector positions, and the masks are applied to its star stamps.
    `mean_psf` (128, 128) is used to fit each star's sky and to fill its masked pixels. The model
    has unit flux within `norm_radius` pixels. `gain` is in electrons per data unit. `settings`
    holds PSFEx overrides.
    """
    extractor, psfex = _find_programs()
    if extractor is None or psfex is None:
        raise InputError("SExtractor and PSFEx are not installed (Debian: source-extractor, psfex)")
    psf_grid = cutouts[0].psf_grid
    image, masks, corners, noise = _tile_cutouts(cutouts, mean_psf)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        fits.writeto(folder / "stars.fits", image)
        columns = _COLUMNS.format(side=psf_grid.cutout_size + 3)
        (folder / "columns").write_text(columns.replace(" ", "\n"))
        extractor_settings = {
            "CATALOG_NAME": "stars.cat",
            "CATALOG_TYPE": "FITS_LDAC",
            "PARAMETERS_NAME": "columns",
            "FILTER": "N",
            "DETECT_THRESH": 3,
            "DEBLEND_MINCONT": 1,
            "BACK_TYPE": "MANUAL",
            "PHOT_APERTURES": 2 * min(norm_radius, _APERTURE_RADIUS * psf_grid.coarseness),
            "GAIN": gain * noise,
            "SATUR_LEVEL": 1e20,
            "VERBOSE_TYPE": "QUIET",
        }
        _run(extractor, "stars.fits", extractor_settings, folder)
        _shift_to_detector(folder / "stars.cat", cutouts, corners, np.where(masks, _MASKED, image))
        defaults = _PSFEX_SETTINGS | {"PSF_SAMPLING": 1 / psf_grid.oversampling}
        _run(psfex, "stars.cat", defaults | (settings or {}), folder)
        with fits.open(folder / "stars.psf", memmap=False) as hdus:
            header, components = hdus[1].header, hdus[1].data["PSF_MASK"][0].astype(float)
    if not header["ACCEPTED"]:
        raise InputError("PSFEx accepted no star")
    return PsfexModel(header, components, norm_radius, psf_grid)


def _tile_cutouts(cutouts: Sequence[Cutout], mean_psf: Array) -> tuple[Array, Array, Array, float]:
    """Tile the sky-subtracted cutouts into one image, in units of their median pixel error.

    Return the image, its mask, the corner (x, y) of each cutout in it, and the median error.
    """
    size = cutouts[0].psf_grid.cutout_size
    side = int(np.ceil(np.sqrt(len(cutouts))))
    image, masks = np.zeros((2, 2 * size * side, 2 * size * side), np.float32)
    masks += 1
    corners = 2 * size * np.array(np.divmod(np.arange(len(cutouts)), side)).T + size // 2
    for cutout, (x, y) in zip(cutouts, corners, strict=True):
        likelihood = Likelihood(cutout)
        parameters = likelihood.fit(mean_psf)
        # Fill masked pixels with the model, because holes would bias SExtractor's centroid and
        # flux. They are masked again before PSFEx runs.
        filling = likelihood.model(mean_psf, parameters) - cutout.neighbours
        tile = np.s_[y : y + size, x : x + size]
        image[tile] = np.where(cutout.good, cutout.light, filling) - parameters[3]
        masks[tile] = ~cutout.good
    noise = np.sqrt(np.median([np.median(cutout.variance[cutout.good]) for cutout in cutouts]))
    image /= noise  # Both programs use single precision and fixed limits, so avoid extreme values.
    # Fill the gaps between tiles with noise, because SExtractor measures the sky RMS.
    between = (image == 0) & (masks > 0)
    image[between] = np.random.default_rng(0).normal(0, 1, between.sum())
    return image, masks, corners, noise


def _shift_to_detector(
    path: Path, cutouts: Sequence[Cutout], corners: Array, masked_image: Array
) -> None:
    """Shift a catalogue from tiled-image to detector coordinates, and mask its star stamps."""
    half = cutouts[0].psf_grid.cutout_centre
    with fits.open(path, mode="update") as hdus:
        for source in hdus["LDAC_OBJECTS"].data:
            position = np.array([source["XWIN_IMAGE"], source["YWIN_IMAGE"]]) - 1
            distances = np.linalg.norm(corners + half - position, axis=1)
            star = int(distances.argmin())
            source["FLAGS"] = 0 if distances[star] < _MATCH_RADIUS else 0xFE
            # PSFEx assumes that a star's stamp (VIGNET) is centred on its CENTER_KEYS pixel.
            side = len(source["VIGNET"])
            x, y = np.floor(position + 0.49999).astype(int) - side // 2
            source["VIGNET"][:] = extract_square(masked_image, (x, y), _MASKED, side)
            on_detector = np.rint(stacked_position(*cutouts[star].detector_position))
            for axis, shift in zip("XY", on_detector - corners[star] - half, strict=True):
                source[f"{axis}_IMAGE"] += shift
                source[f"{axis}WIN_IMAGE"] += shift


def _run(program: str, target: str, settings: dict[str, object], folder: Path) -> None:
    name, command = Path(program).name, [program, target]
    for key, value in settings.items():
        command += [f"-{key}", str(value)]
    try:
        done = subprocess.run(
            command, cwd=folder, capture_output=True, text=True, timeout=60 * _TIMEOUT_MINUTES
        )
    except subprocess.TimeoutExpired:
        raise InputError(f"{name} did not finish in {_TIMEOUT_MINUTES} minutes") from None
    if done.returncode:
        last_line = (done.stderr.strip().splitlines() or [f"exit {done.returncode}"])[-1]
        raise InputError(f"{name} failed: {last_line}")
