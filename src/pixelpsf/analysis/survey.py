"""Comparing a frame's inferred PSF with the one that its survey supplies."""

from typing import NamedTuple

import numpy as np

from pixelpsf.analysis.frame import FrameAnalysis
from pixelpsf.errors import InputError
from pixelpsf.images.cutout import Cutout, extract_square
from pixelpsf.inference.likelihood import Likelihood
from pixelpsf.psf.grid import Array, PSFGrid

# The error of each pixel in the fit, as a fraction of the peak. The fit's prior is negligible.
_NOMINAL_ERROR = 1e-3


class SurveyComparison(NamedTuple):
    """A survey's PSF, and ours fitted to it in position, flux and sky, on the image's pixels."""

    survey: Array  # NaN beyond the survey's array.
    inferred: Array
    difference: float  # The norm of their difference, over that of the survey's PSF.
    survey_fwhm: float  # In pixels, and measured alike on both images.
    inferred_fwhm: float


def compare_with_survey(frame: FrameAnalysis) -> SurveyComparison | None:
    """Compare the mean PSF at the centre of the first chip. None if either PSF is missing."""
    if (theirs := frame.dataset.survey_psf) is None or frame.dataset.starless:
        return None
    field, (number, chip) = frame.field, next(iter(frame.chips.items()))
    (psf,), psf_grid = field.means([field.place(*chip.middle, number)]), field.psf_grid
    left, bottom = np.array(theirs.shape[::-1]) // 2 - psf_grid.cutout_centre
    survey = extract_square(theirs, (left, bottom), np.nan, psf_grid.cutout_size).astype(float)
    variance = np.full(survey.shape, (_NOMINAL_ERROR * theirs.max()) ** 2)
    try:
        likelihood = Likelihood(Cutout(survey, variance), debias_sky=False)
    except InputError:  # The survey's array has too few pixels.
        return None
    ours = np.where(np.isnan(survey), np.nan, likelihood.star(psf, likelihood.fit(psf)))
    difference = np.sqrt(np.nansum((ours - survey) ** 2) / np.nansum(survey**2))
    shapes = (PSFGrid(1).core_shape(np.nan_to_num(image)) for image in (survey, ours))
    survey_fwhm, fwhm = (shape.fwhm if shape else np.nan for shape in shapes)
    return SurveyComparison(survey, ours, float(difference), survey_fwhm, fwhm)
