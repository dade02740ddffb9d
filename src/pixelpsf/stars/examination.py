"""A closer look at one candidate, and what a frame's best stars teach about the rest."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from astropy.table import Table

from pixelpsf.conventions import Array
from pixelpsf.errors import InputError
from pixelpsf.frames.cutout import OUTLIER, SATURATED
from pixelpsf.frames.frame import Frame
from pixelpsf.frames.noise import Gain
from pixelpsf.inference.likelihood import Likelihood
from pixelpsf.machine import side_by_side
from pixelpsf.prior.prior import Prior
from pixelpsf.stars.cleaning import Cleaned, clean
from pixelpsf.stars.ensemble import common_change, star_noise
from pixelpsf.stars.locus import locus_verdicts, prior_verdict
from pixelpsf.stars.vetting import Shape, mask_outliers, measure_shape, surroundings_verdict

# A frame's PSF and noise are learned from this many stars, sought among this many candidates.
# A gain that nothing else tells takes twice as many.
_TEACHERS, _MOST_TRIES = 24, 200
# With one or two, a source would only vouch for itself.
_FEWEST_TEACHERS = 3
# A fit that is fainter than this, or has wandered further (in pixels at 4x), has found no star.
_LEAST_SNR, _FURTHEST = 4.0, 4
# A fit counts errors that a first look does not, so it may find this share of the signal to noise.
_KEPT_SNR = 0.75
# A higher floor or jitter than these is a prior that does not fit, which they must not hide.
_HIGHEST_FLOORS = {"exposure": (0.04, 0.0), "resampled": (0.1, 0.25)}
# How numpy, scipy and torch report a singular fit.
_SINGULAR = (ValueError, RuntimeError)


@dataclass(frozen=True, eq=False)
class Finding:
    """A candidate's verdict so far. What could not be fitted has nothing else."""

    verdict: str
    cleaned: Cleaned | None = None
    shape: Shape | None = None
    softened: Likelihood | None = None

    @property
    def plausible(self) -> bool:
        return self.verdict == "ok" and self.shape is not None and prior_verdict(self.shape) == "ok"

    @property
    def fit(self) -> dict[str, float]:
        """The star's first `x`, `y`, `flux` and `sky`."""
        assert self.cleaned is not None
        scene, middle = self.cleaned.scene, self.cleaned.scene.size // 2
        x, y = np.add(self.cleaned.cutout.centre, (scene.x[0], scene.y[0])) - middle
        sky = np.broadcast_to(scene.sky, (scene.size, scene.size))[middle, middle]
        return {"x": x, "y": y, "flux": scene.flux[0], "sky": sky}


@dataclass(frozen=True, eq=False)
class Examiner:
    """Attributes:
    subtract: fit neighbours and subtract them, or else only mask them.
    thorough: go on with a candidate that its surroundings speak against.
    min_snr: that a source must keep once its background is marginalised.
    change: what the frame's PSF adds to the prior's mean field, once that is known.
    """

    frame: Frame
    prior: Prior
    subtract: bool
    thorough: bool
    min_snr: float
    change: Array | None = None

    def __call__(self, candidate: Table.Row) -> Finding:
        try:
            finding = self._examine(candidate)
        except InputError:
            return Finding("too_few_pixels")
        except _SINGULAR:
            return Finding("poor_fit")
        if finding.shape is not None:
            fit = finding.fit
            gap = np.hypot(fit["x"] - candidate["x"], fit["y"] - candidate["y"])
            if gap > _FURTHEST * self.prior.raster.coarseness or not finding.shape.snr > _LEAST_SNR:
                return Finding("no_star")
        return finding

    def _examine(self, candidate: Table.Row) -> Finding:
        chip, x, y = self.frame.chips[candidate["chip"]], candidate["x"], candidate["y"]
        psf = self.prior.mean_at(chip.number, *np.add((x, y), chip.geometry.origin))
        if self.change is not None:
            psf = self.prior.raster.normalise(psf + self.change, self.prior.norm_radius)
        cleaned = clean(chip, x, y, self.prior, psf, self.subtract)
        if (verdict := surroundings_verdict(cleaned)) != "ok" and not self.thorough:
            return Finding(verdict)
        likelihood = mask_outliers(cleaned.cutout, self.prior).likelihood
        wild = likelihood.cutout.mask & ~cleaned.cutout.mask & OUTLIER > 0
        cleaned = replace(cleaned, cutout=cleaned.cutout.masking(wild, OUTLIER))
        return Finding(verdict, cleaned, measure_shape(likelihood, self.prior, psf), likelihood)

    def verdicts(self, findings: Sequence[Finding]) -> list[str]:
        """Each source judged against the others, as well as against the prior."""
        verdicts = [finding.verdict for finding in findings]
        sound = {
            index: (finding.shape, finding.cleaned.cutout)
            for index, finding in enumerate(findings)
            if finding.shape and finding.cleaned and finding.verdict == "ok"
        }
        places = np.array([cutout.detector_position for _, cutout in sound.values()])
        judged = dict(
            zip(sound, locus_verdicts([s for s, _ in sound.values()], places), strict=True)
        )
        for index, (shape, cutout) in sound.items():
            verdict = judged[index]
            clipped = (cutout.mask[cutout.raster.central] & SATURATED).any()
            if verdict not in ("ok", "faint") and clipped:
                verdict = "saturated"
            elif verdict in ("ok", "faint"):
                faint = verdict == "faint" or shape.snr < _KEPT_SNR * self.min_snr
                verdict = "faint" if faint and not self.thorough else "ok"
            verdicts[index] = verdict
        return verdicts

    def taught_by(self, candidates: Iterable[Table.Row]) -> "Examiner":
        """An examiner that knows the PSF and the noise of the best stars among `candidates`."""
        findings: list[Finding] = []
        wanted = _TEACHERS * (2 if self.frame.typical_chip.noise.gain_source is Gain.GUESS else 1)
        for finding in side_by_side(self, islice(candidates, _MOST_TRIES)):
            findings.append(finding)
            if sum(f.plausible for f in findings) == wanted:
                break
        teachers = [
            (finding.cleaned, finding.softened)
            for finding, verdict in zip(findings, self.verdicts(findings), strict=True)
            if finding.cleaned and finding.softened and verdict == "ok"
        ]
        if not teachers:
            return self
        try:
            change = common_change([star for _, star in teachers], self.prior)
            frame = self._with_noise_of(teachers, change)
        except _SINGULAR:
            note = "the stars could not be fitted together, so they did not calibrate the noise"
            return replace(self, frame=replace(self.frame, notes=(*self.frame.notes, note)))
        return replace(
            self, frame=frame, change=change if len(teachers) >= _FEWEST_TEACHERS else None
        )

    def _with_noise_of(
        self, teachers: Sequence[tuple[Cleaned, Likelihood]], change: Array
    ) -> Frame:
        model = self.frame.typical_chip.noise
        stars = [
            (replace(star, cutout=cleaned.cutout), cleaned.terms) for cleaned, star in teachers
        ]
        found = star_noise(stars, self.prior, change, model.gain_source.width)
        factor = model.likely_factor(found.photon_factor, found.photon_error)
        highest = _HIGHEST_FLOORS["resampled" if model.correlation.size > 1 else "exposure"]
        floors = np.minimum([found.floor, found.jitter], highest)
        return self.frame.with_star_noise(factor, *floors.tolist())
