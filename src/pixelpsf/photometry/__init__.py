"""Fluxes and positions of point sources, with errors that include the PSF's.

`table` takes an image's targets and has them measured in one of two ways, each of which gives a
`Measurement`:

- On cutouts, one target at a time, with its own background and the PSF's modes marginalised. This
  takes about a second a target, and suits sources on galaxies. `cutout_photometer` cuts the pixels
  and asks the field for the PSFs, `cutout_fit` cleans the cutout, and `blend` fits the model of
  `sources`.
- On the scene, all targets at once, under one mean PSF and a smooth sky (`scene_fit`). This takes
  milliseconds a target, and suits crowds and light curves.

For a series, `registration` carries positions from one frame to another, and `relative` divides
out each frame's transparency.
"""
