"""From what a header says to a camera's recipe, rounded so that like images share one."""

import math
from collections.abc import Sequence
from dataclasses import replace

from pixelpsf.auto_prior.recipes import CameraRecipe, Measured
from pixelpsf.images.exposure import Exposure
from pixelpsf.images.geometry import Geometry
from pixelpsf.instruments import Instrument, passband
from pixelpsf.instruments.filters import unmodelled_optics
from pixelpsf.templates.cameras import Camera
from pixelpsf.templates.pack import GridName, shipped_grids
from pixelpsf.templates.resampling import Resampling
from pixelpsf.templates.telescope import telescope_of

# Templates are moved at most by this factor in wavelength.
_NEIGHBOURHOOD = 1.35
# What is rounded to: degrees, a fraction of a wavelength or a pixel scale, and bandwidths a unit. A
# prior's own spread is wider than each.
_ANGLE_STEP, _FINE_STEP, _BANDWIDTH_STEPS = 2, 0.01, 20
# Pixels within this factor of a camera's usual ones are not those of its odd chip.
_USUAL_PIXELS = 1.2


def rounded(value: float, step: float) -> float:
    """The nearest rung of a geometric ladder, whose rungs differ by the fraction `step`."""
    return float(f"{(1 + step) ** round(math.log(value, 1 + step)):.4g}")


def camera_recipe(
    instrument: Instrument,
    exposure: Exposure,
    geometry: Geometry,
    library: Sequence[GridName] | None = None,
) -> CameraRecipe | None:
    """None if the image's pixels are of an unknown size, or of one that the camera cannot have,
    or if its optics are not modelled.

    `library` limits the grids that may be used.
    """
    if unmodelled_optics(exposure.filter):
        return None
    camera = _in_its_passband(instrument, exposure)
    seen = camera.with_pixels_of(geometry)
    grids = _grids(instrument, camera, exposure.module, library)
    resampling = None
    if exposure.resampled:
        if geometry.wcs is None:
            return None
        resampling = _resampling(seen.mean_scale, exposure.detector_angle, exposure.pixfrac)
    elif instrument.has_pixels_of(seen.mean_scale) and not grids:
        # Grids hold the pixels' shape at each place, and so serve every frame with one prior.
        camera = _with_rounded_pixels(seen)
    chips = () if resampling else _chips(instrument, camera)
    recipe = CameraRecipe(telescope_of(instrument, camera), camera, grids, resampling, chips)
    return recipe if recipe.feasible else None


def _chips(instrument: Instrument, camera: Camera) -> tuple[Camera, ...]:
    """Each chip, for a camera whose chips differ; unless the image is of the odd one alone."""
    usual = Camera.of(instrument).mean_scale
    if not instrument.chip_scales or not _within(camera.mean_scale, usual, _USUAL_PIXELS):
        return ()
    scales = (instrument.chip_scales.get(n + 1) for n in range(instrument.chips))
    return tuple(replace(camera, pixel_scale=scale or camera.pixel_scale) for scale in scales)


def _within(value: float, other: float, factor: float) -> bool:
    return 1 / factor <= value / other <= factor


def _in_its_passband(instrument: Instrument, exposure: Exposure) -> Camera:
    """By the header, else by the filter's name, else the camera's usual one."""
    usual = instrument.wavelength_nm, instrument.bandwidth
    wavelength, width = passband(instrument, exposure.filter) or usual
    return replace(
        Camera.of(instrument),
        wavelength_nm=rounded(exposure.wavelength_nm or wavelength, _FINE_STEP),
        bandwidth=round(_BANDWIDTH_STEPS * (exposure.bandwidth or width)) / _BANDWIDTH_STEPS,
        filter=exposure.filter,
    )


def _with_rounded_pixels(camera: Camera) -> Camera:
    assert camera.pixel_scale is not None
    x, y = (rounded(scale, _FINE_STEP) for scale in camera.pixel_scale)
    return replace(camera, pixel_scale=(x, y), skew=round(camera.skew))


def _resampling(pixel_scale: float, angle: float | None, pixfrac: float | None) -> Resampling:
    return Resampling(
        rounded(pixel_scale, _FINE_STEP),
        None if angle is None else _ANGLE_STEP * round(angle / _ANGLE_STEP) % 360,
        None if pixfrac is None else round(pixfrac, 1),
    )


def _grids(
    instrument: Instrument, camera: Camera, module: str | None, library: Sequence[GridName] | None
) -> tuple[Measured, ...]:
    """The filter's own grids; else those of the nearest filter on each side, the nearer first."""
    assert camera.wavelength_nm is not None
    library = shipped_grids() if library is None else library
    names = [name for name in library if name.detector == instrument.name]
    names = [name for name in names if name.module == module] or names
    if own := [name for name in names if name.filter == camera.filter]:
        return tuple(Measured(name, camera.wavelength_nm, camera.bandwidth, 1.0) for name in own)
    bands = {name: band for name in names if (band := passband(instrument, name.filter))}
    gaps: dict[GridName, float] = {
        name: math.log(wavelength / camera.wavelength_nm)
        for name, (wavelength, _) in bands.items()
        if _within(wavelength, camera.wavelength_nm, _NEIGHBOURHOOD)
    }
    nearest = (
        max((gap for gap in gaps.values() if gap < 0), default=None),
        min((gap for gap in gaps.values() if gap >= 0), default=None),
    )
    # Fractions inverse to the gaps interpolate linearly. Grids of one filter split theirs.
    grids = [
        Measured(
            name, *bands[name], round(1 / (abs(gap) + _FINE_STEP) / [*gaps.values()].count(gap), 2)
        )
        for name, gap in gaps.items()
        if gap in nearest
    ]
    return tuple(sorted(grids, key=lambda grid: -grid.fraction))
