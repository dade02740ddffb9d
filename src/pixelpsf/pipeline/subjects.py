"""What a request can be about: a frame, or a mosaic."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cache

import numpy as np
from astropy.table import Table

from pixelpsf.errors import warn
from pixelpsf.field.base import Field
from pixelpsf.field.joint import JointField
from pixelpsf.images.dataset import CutoutDataset
from pixelpsf.images.exposure import Exposure
from pixelpsf.images.geometry import Geometry
from pixelpsf.io.files import header_text
from pixelpsf.mosaic.model import Mosaic
from pixelpsf.photometry.image import Pixels
from pixelpsf.pipeline.job import Job
from pixelpsf.pipeline.mosaic import mosaic_field, mosaic_origin
from pixelpsf.pipeline.pixels import frame_pixels, mosaic_pixels
from pixelpsf.pipeline.series import Series
from pixelpsf.pipeline.stored import Frames, StoredFrame
from pixelpsf.psf.raster import Array
from pixelpsf.results.fits_files import Cards, Origin
from pixelpsf.results.folder import star_id
from pixelpsf.tables.positions import Positions
from pixelpsf.templates.layout import GridLayout


@dataclass(frozen=True, eq=False)
class Subject:
    """A frame or a mosaic, as a request sees it.

    Attributes
    ----------
    names : set[str]
        Those by which a table's `frame` column may mean it.
    field, cards : callable
        Give its field, and the header cards that describe that.
    pixels : Callable[[Job], AbstractContextManager[Pixels]]
        Opens its image again.
    layout : Callable[[], GridLayout or None]
        The nodes of its camera's own PSF grids.
    dataset : CutoutDataset or None
        Its stars, unless it is a mosaic.
    """

    names: set[str]
    exposure: Exposure
    chips: dict[int, Geometry]
    origin: Origin
    field: Callable[[], Field]
    cards: Callable[[], Cards]
    pixels: Callable[[Job], AbstractContextManager[Pixels]]
    layout: Callable[[], GridLayout | None] = lambda: None
    dataset: CutoutDataset | None = None

    def holds(self, targets: Table) -> Array:
        """Which rows of `chip`, `x` and `y` lie on it."""
        x, y = targets["x"], targets["y"]
        return np.any([(targets["chip"] == n) & c.contains(x, y) for n, c in self.chips.items()], 0)

    def place(
        self, positions: Positions, chip: int | None, only_if_named: bool, series: Series | None
    ) -> Table:
        """Its rows of a table. With a `series`, those that name no frame are the reference's."""
        table = positions.on_frame(self.names, self.chips, self.exposure, chip, only_if_named)
        if series is None or self.dataset is None:
            return table
        rows = positions.on_every_frame[table["row"]]
        return series.registered(table, rows, self.origin.frame, self.dataset)


def _cards(field: Field, method: str, n_exposures: int) -> Cards:
    return {
        "FIELD": (method, "how the stars were combined"),
        "NSTARS": (field.n_stars, "stars used; 0 means the prior alone"),
        "NEXPOS": (n_exposures, "exposures that those are in"),
    }


def frame_subject(frame: StoredFrame, method: str) -> Subject:
    dataset = frame.dataset

    @cache
    def fitted() -> Field:
        field = frame.field(method)
        if isinstance(field, JointField) and field.outliers:
            ids = ", ".join(star_id(frame.name, dataset.field_rows[i]) for i in field.outliers)
            warn(f"left out of the joint field, as unlike the other stars: {ids}")
        return field

    def cards() -> Cards:
        if not isinstance(field := fitted(), JointField):
            return _cards(field, method, 1)
        library = header_text(frame.library_path.name if frame.library_path else "")
        return _cards(field, method, len(field.posterior.means)) | {"LIBRARY": library}

    def layout() -> GridLayout | None:
        nodes = frame.library.grid.layout if frame.library else frame.prior.layout
        return nodes if nodes is not None and nodes.detector == dataset.exposure.detector else None

    return Subject(
        names=frame.names,
        exposure=dataset.exposure,
        chips=dataset.geometry,
        origin=frame.origin,
        field=fitted,
        cards=cards,
        pixels=lambda job: frame_pixels(job, frame),
        layout=layout,
        dataset=dataset,
    )


def mosaic_subject(mosaic: Mosaic, frames: Frames, method: str) -> Subject:
    field, missing = mosaic_field(mosaic, frames, method), sum(e.missing for e in mosaic.layers)
    cards = _cards(field, method, len(mosaic.layers) - missing) | {
        "NMISSING": (missing, "exposures for which the prior stands in"),
        "DRIZKERN": (mosaic.drizzling.kernel, "of the drizzle"),
        "DRIZPIXF": (mosaic.drizzling.pixfrac, "its pixfrac"),
    }
    return Subject(
        names={mosaic.name},
        exposure=mosaic.exposure,
        chips=field.chips,
        origin=mosaic_origin(mosaic, frames),
        field=lambda: field,
        cards=lambda: cards,
        pixels=lambda _: mosaic_pixels(mosaic, frames.results),
    )
