"""Fit all of an image's sources together under its own PSF, and select the stars among them.

`seed` finds a first group of stars by their adaptive `moments`, and stacks them into a first PSF.
With that PSF, `candidates` lists the `peaks` of the frame and copies the pixels around them onto a
`canvas`. `fitting` then alternates between the sources and sky (`scene`) and the PSF, which it fits
to the best stars: those of the `population` whose `shapes` lie on the stellar `locus`. `selection`
runs these steps and gives each candidate a status. `cutouts` removes each star's neighbours, and
`noise` calibrates the noise model on the stars. `flagged` notices flags that hide the stars, and
`crossmatch` compares several exposures.

A *place* is a row of (chip, x, y) in the frame, and a *position* is a row of (x, y) on a canvas.
Both are 0-based, with integers at the centres of pixels. Images are indexed [y, x].
"""
