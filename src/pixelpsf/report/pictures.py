"""Which figures a report has. Each is described at once, and drawn only if it is needed."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

from matplotlib.figure import Figure

from pixelpsf.images.dataset import CutoutDataset
from pixelpsf.images.geometry import Geometry
from pixelpsf.images.status import Status
from pixelpsf.inference.posterior import sample_prior
from pixelpsf.mosaic.model import Mosaic
from pixelpsf.options.sampling import FIELDS, Sampler
from pixelpsf.psf.plotting import psf_rows
from pixelpsf.psf.portrait import Portrait
from pixelpsf.report.figures import Panel, fits_figure, flux_figure, variance_figure
from pixelpsf.report.maps import frame_figure, mosaic_figure
from pixelpsf.report.requested import Request
from pixelpsf.results.folder import Run, star_id
from pixelpsf.results.record import read_record
from pixelpsf.results.tables import Overview

_MOST_PORTRAITS, _MOST_MAPS, _MOST_MOSAIC_STARS, _PRIOR_DRAWS = 4, 3, 6, 5


@dataclass(frozen=True, eq=False)
class Picture:
    """`name` is its file's. A picture of one PSF has its `portrait`, for the caption."""

    name: str
    title: str
    caption: str
    draw: Callable[[], Figure]
    portrait: Portrait | None = None

    @classmethod
    def of(cls, name: str, portrait: Portrait) -> "Picture":
        return cls(name, portrait.place, "", portrait.figure, portrait)


class FramePictures:
    """Those of the frame that has the most stars."""

    def __init__(self, results: Run, overview: Overview) -> None:
        self.results, self.overview = results, overview
        self.name = max(overview.stars_in, key=overview.stars_in.__getitem__)
        self.dataset = results.dataset(self.name)
        self.prior = results.prior_for(self.dataset)
        self.record = read_record(results.paths(self.name).record, True)
        # From bright to faint.
        self.rows = [row for method, row in self.record.gallery if method == "posterior"]

    def psf(self) -> Iterator[Picture]:
        """The brightest star's PSF, or else the prior's if that is the camera's."""
        if self.rows:
            star = self.results.posterior(star_id(self.name, self.rows[0]))
            x, y, draws = star.x.mean(), star.y.mean(), star.psf
            place = f"At the brightest star, ({x:.1f}, {y:.1f}) of {self.name}"
        elif self.dataset.starless:
            return
        else:
            place, draws = "The prior's mean", self.prior.mean_psf[None]
        scale = _pixel_scale(self.dataset.geometry)
        yield Picture.of("psf", Portrait(place, draws, self.prior.oversampling, scale))

    def stars(self) -> Iterator[Picture]:
        caption = "Red circles are stars; blue squares are blends, galaxies and other rejects."
        draw = partial(frame_figure, self.dataset, self.record.tables["catalog"])
        yield Picture("frame", "The frame", caption, draw)
        yield from self._fits("posterior")
        if self.rows and self.results.settings["n_samples"] > 1:
            caption = "The brightest star and the faintest."
            yield Picture("variance", "How sure the posterior is", caption, self._variance)
        yield from self._fits("joint")

    def other_methods(self) -> Iterator[Picture]:
        gallery, comparison = self.record.gallery, self.overview.tables["comparison"]
        methods = list(dict.fromkeys(method for method, _ in gallery))
        for row in self.rows[:1]:
            own = [m for m in methods if m not in FIELDS and (m, row) in gallery]
            draw = partial(fits_figure, [self._panel(method, method, row) for method in own])
            caption = f"Star {row}, the brightest. The posterior is one draw."
            yield Picture("comparison", "The methods side by side", caption, draw)
        if len(set(comparison["method"])) > 1:
            caption = "All stars of the run. The grey band is the posterior's standard deviation."
            yield Picture("flux", "Fluxes", caption, partial(flux_figure, comparison))
        for method in methods:
            if method not in ("posterior", "joint"):
                yield from self._fits(method)

    def of_prior(self) -> Iterator[Picture]:
        if self.prior.examples is not None and not self.dataset.starless:
            caption = "Augmented templates, and independent draws."
            yield Picture("prior", "The prior", caption, self._prior_draws)

    def _panel(self, label: str, method: str, row: int) -> Panel:
        return Panel(label, self.dataset.cutouts[row], *self.record.gallery[method, row])

    def _fits(self, method: str) -> Iterator[Picture]:
        panels = [
            self._panel(f"Star {row}", m, row) for m, row in self.record.gallery if m == method
        ]
        draw = partial(fits_figure, panels)
        if panels and method in FIELDS:
            caption = "Each star is fitted with the PSF that the other stars predict at its place."
            yield Picture(f"leave_one_out_{method}", f"Leave one out: {method}", caption, draw)
        elif panels:
            caption = "From bright to faint. Grey pixels are masked."
            yield Picture(method, f"Fits: {method}", caption, draw)

    def _variance(self) -> Figure:
        ends = {f"Star {row}": star_id(self.name, row) for row in (self.rows[0], self.rows[-1])}
        return variance_figure({label: self.results.posterior(id) for label, id in ends.items()})

    def _prior_draws(self) -> Figure:
        assert self.prior.examples is not None
        examples = self.prior.examples[:_PRIOR_DRAWS]
        draws = sample_prior(self.prior, len(examples), levels=Sampler().levels)
        return psf_rows({"Templates": examples, "Prior draws": draws})


@dataclass
class RequestPictures:
    """Those of the requested PSFs and of the mosaics, which a later request may add to."""

    results: Run
    requests: Sequence[Request]
    mosaics: dict[str, Mosaic]

    @cached_property
    def _datasets(self) -> dict[str, CutoutDataset]:
        """Of the first frames that have requests: enough for the portraits and the maps."""
        frames = list(dict.fromkeys(r.image for r in self.requests if r.image not in self.mosaics))
        return {name: self.results.dataset(name) for name in frames[:_MOST_PORTRAITS]}

    def portraits(self) -> Iterator[Picture]:
        """The first requested PSFs, or failing those each mosaic's at one of its stars."""
        chips = {name: dataset.geometry for name, dataset in self._datasets.items()}
        chips |= {name: {1: mosaic.geometry} for name, mosaic in self.mosaics.items()}
        for number, request in enumerate(self.requests[:_MOST_PORTRAITS], 1):
            portrait = request.portrait(_pixel_scale(chips[request.image]))
            yield Picture.of(f"requested_{number}", portrait)
        for number, (name, mosaic) in enumerate(self.mosaics.items(), 1):
            if mosaic.stars and not self.requests:
                star, scale = mosaic.stars[0], mosaic.geometry.pixel_scale
                place = f"At the star at ({star.x:.1f}, {star.y:.1f}) of {name}"
                portrait = Portrait(place, star.psf[None], star.cutout.raster.oversampling, scale)
                yield Picture.of(f"mosaic_psf_{number}", portrait)

    def maps(self) -> Iterator[Picture]:
        for number, name in enumerate([*self.mosaics, *self._datasets][:_MOST_MAPS], 1):
            targets = [request for request in self.requests if request.image == name]
            caption = "Green crosses are the listed PSFs, by row, and red circles are stars."
            if name in self.mosaics:
                caption += " Blue outlines are the exposures, dashed if the run lacks them."
                draw = partial(mosaic_figure, self.mosaics[name], targets)
            else:
                draw = partial(self._frame_map, name, targets)
            yield Picture(f"places_{number}", f"Places on {name}", caption, draw)

    def mosaic_stars(self) -> Iterator[Picture]:
        for number, (name, mosaic) in enumerate(self.mosaics.items(), 1):
            stars = sorted(mosaic.stars, key=lambda star: -star.flux)[:_MOST_MOSAIC_STARS]
            if panels := [Panel(f"{s.x:.0f}, {s.y:.0f}", s.cutout, s.model, s.psf) for s in stars]:
                title = f"The stars of {name} against our prediction"
                caption = (
                    "The brightest, by place. Each is fitted with the PSF that the other stars "
                    "predict there. Drizzled noise is correlated, so KS p is only a guide."
                )
                draw = partial(fits_figure, panels)
                yield Picture(f"mosaic_stars_{number}", title, caption, draw)

    def _frame_map(self, name: str, targets: Sequence[Request]) -> Figure:
        dataset = self._datasets[name]
        stars = dataset.candidates[dataset.candidates["status"] == Status.OK]
        return frame_figure(dataset, stars, targets)


def _pixel_scale(chips: dict[int, Geometry]) -> float | None:
    return next(iter(chips.values())).pixel_scale
