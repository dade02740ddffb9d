"""The names that surveys and pipelines give to extensions, mask bits and header keywords.

To read another survey's files, add one `Convention` to `CONVENTIONS`. All entries apply to every
file, so nothing has to identify the survey. Where several keywords serve one purpose, the earlier
one is preferred.
"""

from dataclasses import dataclass
from functools import cache


@dataclass(frozen=True, kw_only=True)
class Convention:
    """One survey's vocabulary. Each field lists upper-case names, separated by spaces."""

    # Words in an extension's name, by what it holds. The first of these fields that matches counts.
    other: str = ""  # Maps that are not used, such as a background or an exposure map.
    psf: str = ""
    error: str = ""
    variance: str = ""
    inverse_variance: str = ""
    weight: str = ""  # An inverse variance up to a factor.
    mask: str = ""
    science: str = ""

    # Patterns for the names of mask bits. A bit with any other name marks a bad pixel.
    harmless_bits: str = ""  # These mark sources, or a correction that was made.
    saturated_bits: str = ""
    cosmic_ray_bits: str = ""
    summary_bits: str = ""  # Where such a bit exists, the others only explain why it is set...
    unusable_bits: str = ""  # ...except these.

    # Header keywords.
    bit_prefixes: str = ""  # The prefix and a bit's name make a keyword that holds its number.
    role_cards: str = ""  # These say what an extension holds, if its name does not.
    chip_cards: str = ""  # These differ between the chips of one exposure.
    length_cards: str = ""  # The exposure time.
    # An MJD, a Julian date or a calendar date, for each moment of the exposure.
    start_cards: str = ""
    middle_cards: str = ""
    end_cards: str = ""
    # Templates that give the illuminated pixels as a 1-based section, [x1:x2,y1:y2].
    sections: str = ""


CONVENTIONS = {
    "Hubble and JWST": Convention(
        other="SAMP TIME CTX CON AREA POISSON RNOISE FLAT D2IMARR WCSDVARR",
        error="ERR",
        weight="WHT",
        mask="DQ",
        science="SCI",
        harmless_bits="WARM ZERO_READ_SIGNAL SMALL_BLEMISH",
        saturated_bits="SATURATED",
        cosmic_ray_bits="COSMIC_RAY OUTLIER",
        summary_bits="DO_NOT_USE",
        unusable_bits="NON_SCIENCE FLUX_ESTIMATED REFERENCE_PIXEL",
        chip_cards="CCDCHIP",
        length_cards="EXPTIME EFFEXPTM",
    ),
    "The FITS standard, and common usage": Convention(
        other="BKG BACKGROUND SKY EXP EXPMAP COVERAGE SEG SEGMAP MODEL THUMB THUMBNAIL PREVIEW",
        psf="PSF EPSF",
        error="ERROR ERRORS RMS SIGMA STDDEV NOISE UNC UNCERT UNCERTAINTY",
        variance="VAR VARIANCE STAT",
        inverse_variance="IVAR INVVAR IVM",
        weight="WGT WEIGHT WEIGHTS",
        mask="MASK MSK BPM FLAG FLAGS QUALITY",
        science="SCIENCE",
        chip_cards="CCDNUM DETECTOR DETSEC CCDNAME AMPNAME",
        length_cards="XPOSURE EXPOSURE EXP_TIME EXP-TIME EXPOSED INTTIME TEXPTIME LIVETIME",
        start_cards="MJD-BEG MJD-OBS EXPSTART MJD-STR MJD JD-OBS JD DATE-BEG DATE-OBS",
        middle_cards="MJD-AVG EXPMID MJD-MID JD-MID DATE-AVG DATE-MID",
        end_cards="MJD-END EXPEND JD-END DATE-END",
        sections="{DATASEC} {TRIMSEC}",
    ),
    "Rubin and HSC": Convention(  # From `lsst.afw` and `lsst.images`.
        other="BACKGROUNDS FRACTIONS REALIZATIONS",
        harmless_bits="DETECTED.* NOT_DEBLENDED INEXACT_PSF CLIPPED REJECTED SENSOR_EDGE "
        "BRIGHT_OBJECT CROSSTALK INJECTED.* FAKE",
        saturated_bits="SAT",
        cosmic_ray_bits="CR",
        unusable_bits="BAD NO_DATA",
        bit_prefixes="MP_",
    ),
    "SPHEREx": Convention(  # From IRSA's description of its spectral images.
        other="ZODI",
        harmless_bits="SOURCE FULLSAMPLE HALO",
        saturated_bits="OVERFLOW",
        cosmic_ray_bits="TRANSIENT",
    ),
    "Euclid": Convention(
        mask="FLG",
        saturated_bits="SATUR",
        cosmic_ray_bits="COSMIC",
        summary_bits="INVALID",
        bit_prefixes="MSK_FLAG_",
        chip_cards="DET_ID",
    ),
    "Legacy Surveys and DECam": Convention(
        other="NEXP MASKBITS",
        weight="WTMAP",
        mask="DQMASK",
        role_cards="IMAGETYP PRODTYPE",
    ),
    "Kepler and TESS": Convention(
        start_cards="MJDSTART",
        end_cards="MJDEND",
        sections="[{SCCSA}:{SCCED},{SCIROWS}:{SCIROWE}]",
    ),
    "Keck": Convention(length_cards="ITIME"),
}


@cache
def names_for(purpose: str) -> tuple[str, ...]:
    """List the names that all conventions have in one field, such as "end_cards"."""
    return tuple(name for each in CONVENTIONS.values() for name in getattr(each, purpose).split())
