"""Leave-one-out validation of a PSF field, and diagnosis of the causes of a poor fit.

`grading` predicts each star from the other stars and grades the result. `misfit` measures the
residuals in excess of the noise and infers the typical PSF error. `trends` searches the residuals
and the rejected sources for causes such as non-linearity. `shapes` and `rho` state the residuals in
the units of weak lensing.
"""
