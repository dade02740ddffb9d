"""Training a prior with Lightning.

A `sources.DataSource` (templates, real `stars`, or the `wide` family) fits a Gaussian `base` and
provides PSFs around it. `data` serves those in seeded batches with their noise, and `module` trains
a network to denoise them. After each epoch `metrics` scores the prior on held-out stars. `fit`
runs all this in an output folder, resumes it, and exports the best checkpoint.
"""
