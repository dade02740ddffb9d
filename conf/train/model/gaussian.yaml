_target_: pixelpsf.prior.options.Model
n_templates: 10000  # number of augmented templates used to fit the prior's Gaussian component
rank: 640  # number of covariance eigenvectors to keep
n_frequencies: 64  # number of discrete cosine transform terms along each axis
scale_power: 0.6  # deviations from the mean PSF are divided by (local standard deviation) ** this
network: null
