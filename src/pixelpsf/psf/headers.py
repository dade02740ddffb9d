"""The header cards that record how a result was made, and the conventions of its PSF."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from astropy.io import fits

from pixelpsf.io.files import escape_for_header, require_format
from pixelpsf.psf.grid import PSF_CENTRE, Array
from pixelpsf.version import __version__

# The format version of all files in a results folder, apart from priors and cutout datasets.
FORMAT_VERSION = 3
# The keywords that describe how a PSF field was fitted.
_FIELD_KEYWORDS = (
    "FIELD",
    "NSTARS",
    "NSTARCHP",
    "NEXPOS",
    "LIBRARY",
    "NMISSING",
    "DRIZKERN",
    "DRIZPIXF",
)

# Header cards: each keyword's value, or its value and comment.
Cards = Mapping[str, object]


@dataclass(frozen=True)
class Origin:
    """The provenance of a result, which is written to the header of each of its FITS files."""

    frame: str = ""  # The name of the frame or mosaic.
    sampler: str = ""
    operator: str = "cubic"  # The forward operator, which renders a PSF on the image's pixels.
    seed: int = 0
    prior_sha256: str = ""
    norm_radius: float = 10.0  # The PSF has unit flux within this many pixels.
    simulated: bool = False
    oversampling: int = 4
    unit: str = "ELECTRONS/S"  # The BUNIT of the frame's pixels and fluxes.
    cards: Cards = field(default_factory=dict)  # Further cards, on how the PSF field was fitted.

    @classmethod
    def from_header(cls, header: fits.Header) -> "Origin":
        """Recover the provenance from the primary header of a result file."""
        return cls(
            frame=header["FRAME"].encode().decode("unicode_escape"),
            sampler=header["SAMPLER"],
            operator=header["OPERATOR"],
            seed=header["SEED"],
            prior_sha256=header["PRIORSHA"],
            norm_radius=header["NORMRAD"],
            simulated=header["SIMDATA"],
            oversampling=header["OVERSAMP"],
            cards={k: (header[k], header.comments[k]) for k in _FIELD_KEYWORDS if k in header},
        )

    def on_chip(self, chip: int, n_stars: int, total: int) -> "Origin":
        """Return the provenance of a PSF on one of several chips, with `n_stars` of `total`."""
        cards = {
            "NSTARS": (total, f"stars used, {n_stars} of them on chip {chip}"),
            "NSTARCHP": (n_stars, f"stars used on chip {chip}"),
        }
        return replace(self, cards={**self.cards, **cards})

    def primary(self, kind: str, centre: int = PSF_CENTRE) -> fits.PrimaryHDU:
        """Make a primary HDU that has this provenance in its header, and no data."""
        hdu = fits.PrimaryHDU()
        hdu.header.extend(self.header(kind, centre))
        return hdu

    def header(self, kind: str, centre: int) -> fits.Header:
        """Make the header for a `kind` of file whose PSF is centred on the index `centre`."""
        header = fits.Header()
        header.update(
            PIXELPSF=(kind, "kind of pixelpsf file"),
            FORMATV=(FORMAT_VERSION, "format version"),
            OVERSAMP=(self.oversampling, "PSF samples per pixel, along each axis"),
            PSFCEN=(centre, "0-based index of the PSF's centre"),
            NORMRAD=(self.norm_radius, "[pixel] samples within it sum to OVERSAMP**2"),
            PIXINCL=(self.operator == "cubic", "the PSF includes the pixel: do not integrate"),
            OPERATOR=(self.operator, "forward operator"),
            SAMPLER=self.sampler,
            PRIORSHA=self.prior_sha256,
            SEED=self.seed,
            VERSION=(__version__, "of pixelpsf"),
            FRAME=escape_for_header(self.frame),
            SIMDATA=(self.simulated, "the frame is simulated"),
            **self.cards,
        )
        return header


def image_extension(name: str, data: Array, **cards: object) -> fits.ImageHDU:
    """Make a named image extension with some header cards."""
    hdu = fits.ImageHDU(data, name=name)
    hdu.header.update(cards)
    return hdu


def require_kind(hdus: fits.HDUList, kind: str) -> fits.Header:
    """Return the primary header. Raise InputError for another kind of file, or a newer format."""
    header = hdus[0].header
    version = header.get("FORMATV") if header.get("PIXELPSF") == kind else None
    require_format(version, FORMAT_VERSION, f"{kind} file")
    return header
