import numpy as np
from scipy import signal

from pixelpsf.images.convolution import convolve_varying, node_axes


def test_each_source_gets_the_kernel_interpolated_to_its_pixel(rng):
    light, (constant, per_x, per_y) = rng.normal(size=(130, 215)), rng.normal(size=(3, 7, 7))
    rows, columns = node_axes(light.shape)
    kernels = (constant + x * per_x + y * per_y for y in rows for x in columns)
    y, x = np.indices(light.shape)
    terms = (light, constant), (light * x, per_x), (light * y, per_y)
    expected = sum(signal.convolve2d(image, kernel, "same") for image, kernel in terms)
    assert np.allclose(convolve_varying(light, kernels), expected)
