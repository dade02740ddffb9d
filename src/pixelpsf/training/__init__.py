"""Training of a PSF prior with PyTorch Lightning.

A data source fits the Gaussian part of the prior (its base) and provides training PSFs. `sources`
defines the interface and the source for templates; `stars`, `cameras` and `wide` define the other
sources. `data` serves seeded batches of PSFs and noise, and `module` trains a network to denoise
them, by default with the schedule in `learning_rates`. `metrics` scores the prior on held-out stars
after each epoch. `fit` runs or resumes the training in an output folder and exports the best
checkpoint. `simulation` makes stars and frames with a known PSF.
"""
