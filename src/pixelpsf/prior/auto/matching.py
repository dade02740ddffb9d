"""Deriving a prior's parameters (its recipe) and far PSF wings from a known camera's header."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from pixelpsf.images.exposure import Exposure
from pixelpsf.images.geometry import Geometry
from pixelpsf.images.instruments import Instrument, instrument_named, passband
from pixelpsf.images.instruments.filters import unmodelled_optics
from pixelpsf.prior.auto.cache import pattern_for
from pixelpsf.prior.auto.recipes import CameraRecipe, WeightedGrid
from pixelpsf.prior.templates.cameras import Camera, scattering_in
from pixelpsf.prior.templates.halo import Halo, Rolls
from pixelpsf.prior.templates.options import Telescope
from pixelpsf.prior.templates.pack import GridName, shipped_grids
from pixelpsf.prior.templates.resampling import Resampling, rotation
from pixelpsf.prior.templates.telescope import telescope_of

# Another filter's templates are used only if its wavelength is within this factor of the image's.
_NEIGHBOUR_FACTOR = 1.35
# Rounding that lets similar images share a prior, all finer than the prior's spread: the angle step
# in degrees, the fractional step of wavelength and pixel scale, and steps per unit of bandwidth.
_ANGLE_STEP, _FINE_STEP, _BANDWIDTH_STEPS = 2, 0.01, 20
# A pixel scale beyond this factor from the camera's default indicates a chip such as WFPC2's PC.
_PIXEL_SCALE_FACTOR = 1.2


def round_in_log(value: float, step: float) -> float:
    """Round a positive value to the nearest power of `1 + step`, with four significant digits."""
    return float(f"{(1 + step) ** round(math.log(value, 1 + step)):.4g}")


def camera_recipe(
    instrument: Instrument,
    exposure: Exposure,
    geometry: Geometry,
    library: Sequence[GridName] | None = None,
) -> CameraRecipe | None:
    """Return the parameters (recipe) of the prior for an image from a known camera.

    `library` lists the template grids that may be used, by default all shipped grids. The result is
    None if the optics are not modelled, or if the pixel scale is unknown or implausible.
    """
    if unmodelled_optics(exposure.filter):
        return None
    camera = _camera_in_passband(instrument, exposure)
    seen = camera.with_pixels_of(geometry)
    grids = _choose_grids(instrument, camera, exposure.module, library)
    resampling = None
    if exposure.resampled:
        if geometry.wcs is None:
            return None
        angle, pixfrac = exposure.detector_angle, exposure.pixfrac
        resampling = Resampling(
            round_in_log(seen.mean_scale, _FINE_STEP),
            None if angle is None else _ANGLE_STEP * round(angle / _ANGLE_STEP) % 360,
            None if pixfrac is None else round(pixfrac, 1),
        )
    elif instrument.matches_pixel_scale(seen.mean_scale) and not grids:
        # Template grids already include the local pixel shape; optical models take it from the WCS.
        assert seen.pixel_scale is not None
        x, y = (round_in_log(scale, _FINE_STEP) for scale in seen.pixel_scale)
        camera = replace(camera, pixel_scale=(x, y), skew=round(seen.skew))
    chips = () if resampling else _chip_cameras(instrument, camera)
    recipe = CameraRecipe(telescope_of(instrument, camera), camera, grids, resampling, chips)
    return recipe if recipe.is_feasible else None


def _chip_cameras(instrument: Instrument, camera: Camera) -> tuple[Camera, ...]:
    """Return a `Camera` per chip if pixel scales differ, unless only an atypical chip is imaged."""
    usual = Camera.from_instrument(instrument).mean_scale
    if not instrument.chip_scales or not _within_factor(
        camera.mean_scale, usual, _PIXEL_SCALE_FACTOR
    ):
        return ()
    scales = (instrument.chip_scales.get(n + 1) for n in range(instrument.chips))
    return tuple(replace(camera, pixel_scale=scale or camera.pixel_scale) for scale in scales)


def _within_factor(value: float, other: float, factor: float) -> bool:
    return 1 / factor <= value / other <= factor


def _camera_in_passband(instrument: Instrument, exposure: Exposure) -> Camera:
    """Return the camera with the passband from the header, the filter name, or else the default."""
    usual = instrument.wavelength_nm, instrument.bandwidth
    wavelength, width = passband(instrument, exposure.filter) or usual
    return replace(
        Camera.from_instrument(instrument),
        wavelength_nm=round_in_log(exposure.wavelength_nm or wavelength, _FINE_STEP),
        bandwidth=round(_BANDWIDTH_STEPS * (exposure.bandwidth or width)) / _BANDWIDTH_STEPS,
        filter=exposure.filter,
    )


def _choose_grids(
    instrument: Instrument, camera: Camera, module: str | None, library: Sequence[GridName] | None
) -> tuple[WeightedGrid, ...]:
    """Return the filter's template grids, or the nearest bluer and redder ones, nearest first."""
    assert camera.wavelength_nm is not None
    library = shipped_grids() if library is None else library
    names = [name for name in library if name.detector == instrument.name]
    names = [name for name in names if name.module == module] or names
    if exact := [name for name in names if name.filter == camera.filter]:
        band = camera.wavelength_nm, camera.bandwidth
        return tuple(WeightedGrid(name, *band, 1.0) for name in exact)
    bands = {name: found for name in names if (found := passband(instrument, name.filter))}
    gaps: dict[GridName, float] = {
        name: math.log(wavelength / camera.wavelength_nm)
        for name, (wavelength, _) in bands.items()
        if _within_factor(wavelength, camera.wavelength_nm, _NEIGHBOUR_FACTOR)
    }
    nearest = (
        max((gap for gap in gaps.values() if gap < 0), default=None),
        min((gap for gap in gaps.values() if gap >= 0), default=None),
    )
    grids = []
    for name, gap in gaps.items():
        if gap in nearest:
            # Inverse-distance weights interpolate linearly. A filter's template grids share one.
            weight = 1 / (abs(gap) + _FINE_STEP) / [*gaps.values()].count(gap)
            grids.append(WeightedGrid(name, *bands[name], round(weight, 2)))
    return tuple(sorted(grids, key=lambda grid: -grid.fraction))


def model_halos(
    exposure: Exposure, chips: dict[int, Geometry], rolls: Rolls = ()
) -> dict[int, Halo]:
    """Model the far PSF wings of each chip number, omitting chips whose optics are unknown.

    `rolls` are the angles that the stars' spikes show, if the header and camera give none.
    """
    instrument, halos = instrument_named(exposure.detector), {}
    for number, geometry in chips.items():
        if instrument and (recipe := camera_recipe(instrument, exposure, geometry)):
            camera = dict(enumerate(recipe.chips, 1)).get(number, recipe.camera)
            halos[number] = _make_halo(recipe.telescope, camera, recipe.resampling)
    return (
        {number: replace(halo, rolls=rolls) for number, halo in halos.items()} if rolls else halos
    )


@lru_cache(maxsize=8)
def _make_halo(telescope: Telescope, camera: Camera, resampling: Resampling | None) -> Halo:
    """Orient and scale the telescope's diffraction pattern to the image's pixels."""
    assert camera.wavelength_nm is not None
    to_sky = camera.pixel_matrix
    if resampling is not None:
        to_sky = resampling.pixel_scale * rotation(-(resampling.angle or 0))
    resolution = camera.resolution(telescope.diameter) * camera.mean_scale
    oriented = camera.spider_angle is not None and not (resampling and resampling.angle is None)
    return Halo(
        pattern_for(telescope),
        rotation(-(camera.spider_angle or 0)) @ to_sky / resolution,
        camera.wavelength_nm,
        camera.bandwidth,
        rolls=((0.0, 1.0),) if oriented else (),
        scattering=scattering_in(camera.detector, camera.wavelength_nm),
        to_detector=np.linalg.solve(camera.pixel_matrix, to_sky),
    )
