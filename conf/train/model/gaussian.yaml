_target_: pixelpsf.prior.options.Model
n_templates: 10000  # augmented templates that the Gaussian base is fitted to
rank: 640  # eigenvectors kept
n_frequencies: 64  # DCT terms along each axis
scale_power: 0.6  # deviations are divided by their local standard deviation to this power
network: null
