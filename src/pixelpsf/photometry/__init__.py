"""Fluxes and positions of point sources, with errors that include the uncertainty of the PSF.

`photometer.Photometer` measures one image in three steps:

1. `tiles` fits the scene of each tile that holds a target: all of its sources and its smooth sky.
   `bright` gives it the wings of bright stars, and the fluxes of saturated ones.
2. `fit` fits each target with the sources that overlap it. `groups` selects those sources, `psfs`
   supplies a PSF that the target did not inform, and `stamps` renders it.
3. `checks` tests the residuals, and flags a doubtful flux as `poor_fit`.

`artificial` adds stars to test these steps. `table` defines the columns of the result. For a
series, `registration` aligns the frames and `relative` computes the light curves.
"""
