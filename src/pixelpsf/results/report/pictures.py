"""Select a report's figures and write their captions. Drawing is deferred until it is needed."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

from astropy.stats import mad_std
from matplotlib.figure import Figure

from pixelpsf.analysis.tables import star_id
from pixelpsf.field.mosaic.model import Mosaic
from pixelpsf.field.options import FIELDS
from pixelpsf.images.geometry import Geometry
from pixelpsf.images.status import Status
from pixelpsf.inference.posterior import sample_prior
from pixelpsf.inference.samplers import Sampler
from pixelpsf.psf.plotting import Portrait, plot_psf_rows
from pixelpsf.results.folder import Run
from pixelpsf.results.matched import MatchedFile
from pixelpsf.results.record import read_record
from pixelpsf.results.report.figures import (
    Panel,
    fits_figure,
    flux_figure,
    frame_figure,
    mosaic_figure,
    survey_figure,
    variance_figure,
)
from pixelpsf.results.report.requested import RequestedPSF
from pixelpsf.results.report.shapes import (
    growth_figure,
    residuals,
    rho_figure,
    shape_maps,
    size_figure,
)
from pixelpsf.results.tables import Overview

# Maximum numbers of PSF figures, maps and prior draws, which limit the report's time and length.
_MAX_PORTRAITS, _MAX_MAPS, _MAX_PRIOR_DRAWS = 4, 3, 5
# The fewest stars for which their shapes are plotted, and for which the rho statistics are.
_MIN_MAPPED_STARS, _MIN_RHO_STARS = 8, 50


@dataclass(frozen=True, eq=False)
class Picture:
    """A figure's file name (without suffix), title and caption, and a function that draws it.

    A figure of a single PSF also has a `portrait`, from which the page prints FWHM and ellipticity.
    """

    name: str
    title: str
    caption: str
    draw: Callable[[], Figure]
    portrait: Portrait | None = None

    @classmethod
    def from_portrait(cls, name: str, portrait: Portrait) -> "Picture":
        return cls(name, portrait.place, "", portrait.figure, portrait)


class FramePictures:
    """Figures for the frame with the most stars. Each public method yields one report section."""

    def __init__(self, results: Run, overview: Overview) -> None:
        self.results, self.overview = results, overview
        self.name = max(overview.star_counts, key=overview.star_counts.__getitem__)
        self.dataset = results.dataset(self.name)
        self.prior = results.prior_for(self.dataset)
        self.record = read_record(results.paths(self.name).record, with_gallery=True)
        # The catalogue rows of the example stars that the figures show, from bright to faint.
        self.rows = [row for method, row in self.record.gallery if method == "posterior"]

    def psf(self) -> Iterator[Picture]:
        """Yield a figure of the brightest star's PSF, or of the prior's mean if there is no star.

        Nothing is yielded if the frame has no star and the prior does not describe its camera.
        """
        if self.rows:
            star = self.results.posterior(star_id(self.name, self.rows[0]))
            x, y, draws = star.x.mean(), star.y.mean(), star.psf
            title = f"At the brightest star, ({x:.1f}, {y:.1f}) of {self.name}"
            title += f", chip {star.cutout.chip}" if len(self.dataset.geometry) > 1 else ""
        elif self.dataset.starless:
            return
        else:
            title, draws = "The prior's mean", self.prior.mean_psf[None]
        scale = _pixel_scale(self.dataset.geometry)
        yield Picture.from_portrait("psf", Portrait(title, draws, self.prior.oversampling, scale))

    def surveys(self) -> Iterator[Picture]:
        """Yield a figure of the first few frames whose files hold their survey's own PSF."""
        if comparisons := list(self.overview.surveys.values())[:_MAX_PORTRAITS]:
            caption = (
                "The inferred PSF at the centre is fitted to the survey's in position, flux and "
                "sky. The survey's is often a mean over a larger area, so neither need be wrong."
            )
            yield Picture("survey", "The two PSFs", caption, partial(survey_figure, comparisons))

    def stars(self) -> Iterator[Picture]:
        """Yield a map of the stars, and figures of their single-star and leave-one-out fits."""
        caption = "Red circles are stars; blue squares are blends, galaxies and other rejects."
        draw = partial(frame_figure, self.dataset, self.record.tables["catalog"], [])
        yield Picture("frame", "The frame", caption, draw)
        yield from self._fits("posterior")
        if self.rows and self.results.settings["n_samples"] > 1:
            caption = "Posterior PSFs of the brightest and the faintest example star."
            yield Picture("variance", "PSF uncertainty", caption, self._variance_figure)
        yield from self._fits("joint")

    def shapes(self) -> Iterator[Picture]:
        """Yield the figures of the stars' sizes and ellipticities, if there are enough stars."""
        if (shapes := self.record.tables.get("star_shapes")) is None:
            return
        shapes, chips = shapes[shapes["in_field"] & (shapes["T"] > 0)], self.dataset.geometry
        if len(shapes := shapes[shapes["flux"] > 0]) < _MIN_MAPPED_STARS:
            return
        caption = (
            "Each star is compared with the PSF predicted without it. Blue points are binned "
            "means; a trend with magnitude shows a nonlinear detector, or galaxies among the stars."
        )
        yield Picture("size_magnitude", "Size and magnitude", caption, partial(size_figure, shapes))
        scatters = (f"{mad_std(each):.3f} in {name}" for name, each in residuals(shapes).items())
        caption = (
            f"The {len(shapes)} stars scatter by {', '.join(scatters)}, including their noise. "
            "Patches of one colour in the residuals are variations that the PSF does not follow."
        )
        yield Picture("shape_maps", "Maps", caption, partial(shape_maps, shapes, chips))
        if len(shapes) >= _MIN_RHO_STARS:
            caption = (
                "Correlations between pairs of stars on a chip: of the ellipticity residuals "
                "(rho1), of those with the PSF's ellipticity (rho2), and with the size residuals "
                "(rho3 to rho5). Open points are negative. The bars show the scatter that "
                "uncorrelated residuals would give."
            )
            yield Picture("rho", "Rho statistics", caption, partial(rho_figure, shapes, chips))

    def other_methods(self) -> Iterator[Picture]:
        """Yield figures for the baseline methods and the paper's PSF interpolation methods."""
        gallery, comparison = self.record.gallery, self.overview.tables["comparison"]
        methods = list(dict.fromkeys(method for method, _ in gallery))
        for row in self.rows[:1]:
            single_star = [m for m in methods if m not in FIELDS and (m, row) in gallery]
            draw = partial(
                fits_figure, [self._panel(method, method, row) for method in single_star]
            )
            caption = f"Fits to the brightest star ({row}). The posterior row shows a single draw."
            yield Picture("comparison", "Comparison of methods", caption, draw)
        if len(set(comparison["method"])) > 1:
            caption = "Fluxes of all stars. The grey band is the 1-sigma error of the posterior."
            yield Picture("flux", "Fluxes", caption, partial(flux_figure, comparison))
        for method in methods:
            if method not in ("posterior", "joint"):
                yield from self._fits(method)

    def prior_draws(self) -> Iterator[Picture]:
        """Yield a figure of prior draws and training templates, if the prior stores templates."""
        if self.prior.examples is not None and not self.dataset.starless:
            caption = "Augmented training templates, and independent draws from the prior."
            yield Picture("prior", "The prior", caption, self._prior_figure)

    def _panel(self, label: str, method: str, row: int) -> Panel:
        return Panel(label, self.dataset.cutouts[row], *self.record.gallery[method, row])

    def _fits(self, method: str) -> Iterator[Picture]:
        rows = (row for row in self.rows if (method, row) in self.record.gallery)
        panels = [self._panel(f"Star {row}", method, row) for row in rows]
        draw = partial(fits_figure, panels)
        if panels and method in FIELDS:
            caption = "Each star is fitted with the PSF predicted from the other stars."
            yield Picture(f"leave_one_out_{method}", f"Leave one out: {method}", caption, draw)
        elif panels:
            caption = "Stars are ordered from bright to faint. Grey pixels are masked."
            yield Picture(method, f"Fits: {method}", caption, draw)

    def _variance_figure(self) -> Figure:
        ends = {f"Star {row}": star_id(self.name, row) for row in (self.rows[0], self.rows[-1])}
        return variance_figure({label: self.results.posterior(id) for label, id in ends.items()})

    def _prior_figure(self) -> Figure:
        assert self.prior.examples is not None
        examples = self.prior.examples[:_MAX_PRIOR_DRAWS]
        draws = sample_prior(self.prior, len(examples), levels=Sampler().levels)
        return plot_psf_rows({"Templates": examples, "Prior draws": draws})


def request_pictures(
    results: Run, requests: list[RequestedPSF], mosaics: dict[str, Mosaic]
) -> dict[str, list[Picture]]:
    """Return the figures for the requested PSFs and the mosaics, keyed by report section."""
    frames = list(dict.fromkeys(each.image for each in requests if each.image not in mosaics))
    datasets = {name: results.dataset(name) for name in frames[:_MAX_PORTRAITS]}
    scales = {name: _pixel_scale(dataset.geometry) for name, dataset in datasets.items()}
    scales |= {name: mosaic.geometry.pixel_scale for name, mosaic in mosaics.items()}
    portraits, maps, mosaic_stars = [], [], []
    for number, each in enumerate(requests[:_MAX_PORTRAITS], 1):
        several_chips = each.image in datasets and len(datasets[each.image].geometry) > 1
        portrait = each.portrait(scales[each.image], several_chips)
        portraits.append(Picture.from_portrait(f"requested_{number}", portrait))

    for number, name in enumerate([*mosaics, *datasets][:_MAX_MAPS], 1):
        targets = [each for each in requests if each.image == name]
        caption = (
            "Green crosses are the requested positions, numbered by row. Red circles are stars."
        )
        if name in mosaics:
            caption += " Blue outlines are the exposures, dashed if they were not given as input."
            draw = partial(mosaic_figure, mosaics[name], targets)
        else:
            candidates = datasets[name].candidates
            ok = candidates[candidates["status"] == Status.OK]
            draw = partial(frame_figure, datasets[name], ok, targets)
        maps.append(Picture(f"places_{number}", f"Positions on {name}", caption, draw))

    for number, (name, mosaic) in enumerate(mosaics.items(), 1):
        if not mosaic.stars:
            continue
        if not requests:
            star = mosaic.stars[0]
            title = f"At the star at ({star.x:.1f}, {star.y:.1f}) of {name}"
            psf = Portrait(title, star.psf[None], star.cutout.psf_grid.oversampling, scales[name])
            portraits.append(Picture.from_portrait(f"mosaic_psf_{number}", psf))
        stars = sorted(mosaic.stars, key=lambda star: -star.flux)
        panels = [Panel(f"{s.x:.0f}, {s.y:.0f}", s.cutout, s.model, s.psf) for s in stars]
        title = f"Observed and predicted stars in {name}"
        caption = (
            "The brightest stars, labelled by x and y. Each is fitted with the PSF predicted from "
            "the other stars. Drizzled noise is correlated, so the KS p-value is only approximate."
        )
        draw = partial(fits_figure, panels)
        mosaic_stars.append(Picture(f"mosaic_stars_{number}", title, caption, draw))
    return {"portraits": portraits, "maps": maps, "mosaic_stars": mosaic_stars}


def matching_pictures(files: Sequence[MatchedFile]) -> Iterator[Picture]:
    """Yield the curves of growth of the first few matched images that have stars."""
    for number, file in enumerate([f for f in files if len(f.growth)][:_MAX_PORTRAITS], 1):
        caption = (
            f"Medians of the bright stars ({file.growth.meta['NSTARS']}), and of the target PSF at "
            "their positions, in the same apertures. The band is the stars' scatter."
        )
        title, draw = f"Curves of growth of {file.frame}", partial(growth_figure, file.growth)
        yield Picture(f"growth_{number}", title, caption, draw)


def _pixel_scale(chips: dict[int, Geometry]) -> float | None:
    return next(iter(chips.values())).pixel_scale
