"""The limits of the options that concern a PSF. This module imports no heavy library."""

# The range of FWHM, in pixels, of a PSF to which another can be matched.
MATCHED_FWHM = (1.0, 64.0)
