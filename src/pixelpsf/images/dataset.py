"""The cutout dataset: a small FITS file with a frame's star cutouts and metadata."""

import json
import re
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, replace

import numpy as np
from astropy.io import fits
from astropy.table import Table

from pixelpsf.errors import InputError
from pixelpsf.images.correlation import INDEPENDENT
from pixelpsf.images.cutout import Cutout
from pixelpsf.images.data_quality import RunLengthFlags
from pixelpsf.images.exposure import Exposure
from pixelpsf.images.geometry import Geometry, pack_wcs, unpack_wcs
from pixelpsf.images.instruments.filters import unmodelled_optics
from pixelpsf.images.noise import NoiseSummary
from pixelpsf.images.packed import PackedCutouts
from pixelpsf.images.status import Status
from pixelpsf.io.files import PathLike, escape_for_header, file_of, is_asdf, require_format
from pixelpsf.io.fits import open_fits, primary_value, write_fits
from pixelpsf.psf.grid import FINE, Array
from pixelpsf.version import __version__

FORMAT_VERSION = 6
# The maximum number of stars in a PSF field, which bounds its time and memory.
MAX_FIELD_STARS = 3000
# Name prefixes of the priors that are built from the image alone. The FWHM in pixels follows.
GENERIC_PRIOR, WIDE_PRIOR, IMAGE_PRIOR = "generic_fwhm_", "wide_fwhm_", "image_fwhm_"
# Columns measured for fitted, unsaturated candidates: the signal-to-noise ratio, and the offsets of
# log size and ellipticity from those of nearby stars, each with standard error `shape_err`.
SHAPE_COLUMNS = ("snr", "shape_err", "size", "e1", "e2")
_KIND = "cutouts"
_CUTOUT_ARRAYS = ("data", "variance", "mask", "neighbours", "floor_variance")


@dataclass(frozen=True)
class PriorUsed:
    """A record of which PSF prior was used for a frame."""

    name: str
    reason: str  # A sentence that explains why this prior was chosen.
    sha256: str
    fwhm: float | None = (
        None  # The FWHM of the prior's mean PSF in pixels; None if the PSF is unknown.
    )

    @property
    def generic(self) -> bool:
        """Whether the prior was built from the image alone, not for a camera or from a file."""
        pattern = rf"({GENERIC_PRIOR}|{WIDE_PRIOR}|{IMAGE_PRIOR})\d+\.\d"
        return bool(re.fullmatch(pattern, self.name))

    def __str__(self) -> str:
        return f"{self.name}. {self.reason}"


@dataclass(frozen=True, eq=False)
class CutoutDataset:
    """A frame's star cutouts, with the metadata that PSF inference needs.

    `candidates` has one row per candidate star, with `chip`, `x`, `y`, `status`, `note`, and
    initial `flux` and `sky` estimates. It also has `colour` if the user listed colours and, from
    format 5, the `SHAPE_COLUMNS` if any candidate was fitted.
    """

    exposure: Exposure
    geometry: dict[int, Geometry]
    previews: dict[int, Array]  # A binned thumbnail of each chip.
    candidates: Table
    cutouts: dict[int, Cutout]  # Keyed by row of `candidates`; only rows with status "ok".
    source_sha256: str = ""  # The hash of the input file.
    noise: NoiseSummary | None = None  # `noise` and `prior` are None in file format 1.
    prior: PriorUsed | None = None
    notes: tuple[str, ...] = ()  # Warnings from reading the frame and finding its stars.
    flagged_cores: str = ""  # A warning that DQ flags mask the cores of the stars, or "".
    # DQ flags by chip; from format 4.
    flags: dict[int, RunLengthFlags] = field(default_factory=dict)
    # The (n, 128, 128) preliminary PSFs that the prior was built from, if any; from format 5.
    psfs: Array | None = None
    star_gain: tuple[float, float] | None = None  # As in `Frame`; older files may lack it.
    # The stars with the status "not_selected" that the joint field also uses; from format 6.
    further: PackedCutouts = field(default_factory=PackedCutouts)
    # The radial profiles of bright stars, from `scene.profiles`, if there are any; from format 6.
    profiles: Table | None = None
    # The (angle, fraction) of each roll that spikes show, if the header has none; from format 6.
    rolls: tuple[tuple[float, float], ...] = ()
    survey_psf: Array | None = None  # As in `Frame`; from format 6.

    @property
    def starless(self) -> bool:
        """Whether the PSF is unknown, because there are no stars and no prior for the camera."""
        return self.prior is not None and self.prior.fwhm is None

    def require_a_psf(self) -> None:
        """Raise InputError, naming the likely cause, if there are no stars and no camera prior."""
        if not self.starless:
            return
        if self.flagged_cores:
            raise InputError(f"no stars are usable, so there is no PSF: {self.flagged_cores}")
        if cause := unmodelled_optics(self.exposure.filter):
            raise InputError(f"no stars were found and {cause}, so there is no PSF")
        raise InputError(
            "no stars were found and the camera is not a known one, so there is no PSF; "
            "list the stars in stars=, or give camera= and filter="
        )

    def facts(self) -> dict[str, str]:
        """Return text descriptions of the frame's "channel", "prior" and "noise", where known."""
        facts = {"channel": self.exposure.channel, "prior": self.prior, "noise": self.noise}
        return {name: str(fact) for name, fact in facts.items() if fact is not None}

    @property
    def field_rows(self) -> list[int]:
        """The rows of `candidates` that the PSF field is fitted to: the brightest usable stars.

        Stars that have a `note` are excluded, unless every star has one.
        """
        rows = [row for row in self.cutouts if not self.candidates["note"][row]] or self.cutouts
        return sorted(self.brightest_first([*rows, *self.further])[:MAX_FIELD_STARS])

    def brightest_first(self, rows: Iterable[int]) -> list[int]:
        """Sort row numbers of `candidates` by decreasing flux."""
        flux = self.candidates["flux"].value
        return sorted(rows, key=lambda row: -flux[row])

    def star(self, row: int) -> Cutout:
        """Return the cutout for a row of `candidates`, with the star's colour if it was listed."""
        cutout = self.cutouts[row] if row in self.cutouts else self.further[row]
        if "colour" not in self.candidates.colnames:
            return cutout
        return replace(cutout, colour=float(self.candidates["colour"][row]))

    def with_statuses(self, statuses: dict[int, str], column: str) -> "CutoutDataset":
        """Return the dataset with `statuses`, keyed by row, written to a column of `candidates`.

        `column` is "status" or "note". A status other than "ok" drops the cutout; a note keeps it.
        """
        if not statuses:
            return self
        candidates = self.candidates.copy()
        candidates[column] = [statuses.get(row, old) for row, old in enumerate(candidates[column])]
        ok = candidates["status"] == Status.OK
        cutouts = {row: cutout for row, cutout in self.cutouts.items() if ok[row]}
        return replace(self, candidates=candidates, cutouts=cutouts)


def is_dataset(path: PathLike) -> bool:
    """Return whether a FITS file is a cutout dataset, reading only its primary header."""
    file = file_of(path)
    return not is_asdf(file) and primary_value(file, "PIXELPSF") == _KIND


def write_dataset(dataset: CutoutDataset, path: PathLike) -> None:
    """Write a cutout dataset to a FITS file atomically, with the cutouts as (star, y, x) cubes."""
    primary = fits.PrimaryHDU()
    primary.header.update(
        PIXELPSF=_KIND,
        FORMATV=FORMAT_VERSION,
        VERSION=__version__,
        SOURCE=dataset.source_sha256,
        EXPOSURE=json.dumps(asdict(dataset.exposure)),
        BUNIT=escape_for_header(dataset.exposure.unit),
        NOISE=json.dumps(dataset.noise and asdict(dataset.noise)),
        PRIOR=json.dumps(dataset.prior and asdict(dataset.prior)),
        NOTES=json.dumps(dataset.notes),
        STARGAIN=json.dumps(dataset.star_gain),
        ROLLS=json.dumps(dataset.rolls),
        CORES=json.dumps(dataset.flagged_cores),
    )
    cutouts = list(dataset.cutouts.values())
    corners = [(row, cutout.chip, *cutout.corner) for row, cutout in dataset.cutouts.items()]
    index = Table(np.array(corners, int).reshape(-1, 4), names=("row", "chip", "x0", "y0"))
    hdus = [primary, fits.BinTableHDU(dataset.candidates, name="CANDIDATES")]
    hdus.append(fits.BinTableHDU(index, name="INDEX"))
    size = (cutouts[0].psf_grid if cutouts else FINE).cutout_size
    for name in _CUTOUT_ARRAYS:
        planes = np.array([getattr(cutout, name) for cutout in cutouts]).reshape(-1, size, size)
        hdus.append(fits.ImageHDU(planes, name=name.upper()))
    for chip, geometry in dataset.geometry.items():
        preview = fits.ImageHDU(dataset.previews[chip], name="PREVIEW", ver=chip)
        preview.header.update(
            CCDCHIP=chip,
            ROWS=geometry.shape[0],
            COLUMNS=geometry.shape[1],
            ORIGINX=geometry.origin[0],
            ORIGINY=geometry.origin[1],
            IDCSCALE=geometry.nominal_scale or 0.0,
        )
        hdus.append(preview)
        if geometry.wcs is not None:
            hdus.append(fits.ImageHDU(pack_wcs(geometry.wcs), name=f"WCS{chip}"))
    for chip, runs in dataset.flags.items():
        hdus.append(fits.ImageHDU(np.array([runs.starts, runs.values]), name=f"FLAGS{chip}"))
    for name, image in (("PSFS", dataset.psfs), ("SURVEY_PSF", dataset.survey_psf)):
        hdus += [] if image is None else [fits.ImageHDU(image, name=name)]
    correlations = {cutout.chip: cutout.correlation for cutout in cutouts}
    hdus += [fits.ImageHDU(c, name=f"CORR{chip}") for chip, c in correlations.items() if c.size > 1]
    if dataset.profiles is not None:
        hdus.append(fits.BinTableHDU(dataset.profiles, name="PROFILES"))
    hdus += dataset.further.hdus()
    primary.header["NEXTEND"] = len(hdus) - 1
    write_fits(path, hdus)


def read_dataset(path: PathLike) -> CutoutDataset:
    """Read a cutout dataset. Fields that an older format lacks take their default values."""
    with open_fits(path) as hdus:
        header = hdus[0].header
        version = header.get("FORMATV") if header.get("PIXELPSF") == _KIND else None
        require_format(version, FORMAT_VERSION, "cutout dataset")
        if len(hdus) - 1 < header["NEXTEND"]:
            raise EOFError
        exposure = Exposure(**json.loads(header["EXPOSURE"]))
        geometry, previews = {}, {}
        for hdu in (hdu for hdu in hdus if hdu.name == "PREVIEW"):
            cards = hdu.header
            chip = cards["CCDCHIP"]
            previews[chip] = hdu.data
            geometry[chip] = Geometry(
                (cards["ROWS"], cards["COLUMNS"]),
                (cards["ORIGINX"], cards["ORIGINY"]),
                unpack_wcs(hdus[f"WCS{chip}"].data) if f"WCS{chip}" in hdus else None,
                cards["IDCSCALE"] or None,
            )
        cutouts = {
            int(row): Cutout(
                **{name: hdus[name].data[plane] for name in _CUTOUT_ARRAYS if name in hdus},
                corner=(int(x0), int(y0)),
                chip=int(chip),
                origin=geometry[chip].origin,
                exposure=exposure.rootname,
                correlation=hdus[f"CORR{chip}"].data if f"CORR{chip}" in hdus else INDEPENDENT,
            )
            for plane, (row, chip, x0, y0) in enumerate(hdus["INDEX"].data)
        }
        noise, prior, notes, cores, star_gain = (
            json.loads(header.get(k, "null"))
            for k in ("NOISE", "PRIOR", "NOTES", "CORES", "STARGAIN")
        )
        psfs, survey_psf = (
            hdus[name].data.astype(np.float32) if name in hdus else None
            for name in ("PSFS", "SURVEY_PSF")
        )
        return CutoutDataset(
            exposure=exposure,
            geometry=geometry,
            previews=previews,
            candidates=read_table(hdus["CANDIDATES"]),
            cutouts=cutouts,
            source_sha256=header["SOURCE"],
            noise=noise and NoiseSummary(**noise),
            prior=prior and PriorUsed(**prior),
            notes=tuple(notes or ()),
            flagged_cores=cores or "",
            flags={
                n: RunLengthFlags(*hdus[f"FLAGS{n}"].data) for n in geometry if f"FLAGS{n}" in hdus
            },
            psfs=psfs,
            survey_psf=survey_psf,
            star_gain=star_gain and tuple(star_gain),
            further=PackedCutouts.read(hdus, exposure.rootname),
            profiles=read_table(hdus["PROFILES"]) if "PROFILES" in hdus else None,
            rolls=tuple(map(tuple, json.loads(header.get("ROLLS", "[]")))),
        )


def read_table(hdu: fits.BinTableHDU) -> Table:
    """Copy a FITS table into memory, with native byte order, text as str and NaN left unmasked."""
    table = Table()
    for name in hdu.columns.names:
        values = np.array(hdu.data[name])
        if values.dtype.kind in "SU":
            table[name] = np.char.rstrip(values.astype(str))
        else:
            table[name] = values.astype(values.dtype.newbyteorder("="))
    return table
