"""Matching kernels, against the closed form for Gaussians and against photutils."""

from dataclasses import replace

import numpy as np
import pytest
from photutils.psf_matching import make_wiener_kernel
from scipy import signal

from pixelpsf import InputError, PixelPSFWarning, PSFDraws
from pixelpsf.psf.headers import Origin
from pixelpsf.psf.matching import matching_kernel
from tests.helpers import analytic_psf, assert_within


def gaussian(covariance, side=127, sampling=4):
    """With unit sum, and a covariance in pixels along (x, y)."""
    offsets = (np.indices((side, side))[::-1] - side // 2) / sampling
    inverse = np.linalg.inv(covariance * np.eye(2) if np.isscalar(covariance) else covariance)
    image = np.exp(-0.5 * np.einsum("iyx,ij,jyx->yx", offsets, inverse, offsets))
    return image / image.sum()


def draws(*psfs, sampling=4, frame="a"):
    return PSFDraws(np.array(psfs), 10, 1, 0, 0, sampling, origin=Origin(frame))


def test_every_kind_of_target_gives_the_kernel_between_two_gaussians():
    source, truth = draws(gaussian(1.0)), gaussian(3.0, 31, 1)[None]
    fwhm, oversampled, on_pixels = 2 * np.sqrt(8 * np.log(2)), gaussian(4.0), gaussian(4.0, 25, 1)
    for target in (draws(oversampled), fwhm, 7 * oversampled, on_pixels, on_pixels[2:-2]):
        assert_within(matching_kernel(source, target), truth, 2e-3 * truth.max())


def test_another_pixel_scale_orientation_and_sampling():
    cos, sin = np.cos(0.6), np.sin(0.6)
    transform, theirs = np.array([[-cos, sin], [sin, cos]]) / 1.5, np.array([[4, 1], [1, 2]])
    ours = np.array([[1.2, 0.3], [0.3, 0.9]])
    target = draws(gaussian(theirs, 63, 2), sampling=2)
    (kernel,) = matching_kernel(draws(gaussian(ours)), target, transform)
    inverse = np.linalg.inv(transform)
    truth = gaussian(inverse @ theirs @ inverse.T - ours, 47, 1)
    assert_within(kernel, truth, 2e-3 * truth.max())


def test_a_well_sampled_kernel_is_that_of_photutils():
    source = analytic_psf()[1:, 1:]
    target = signal.fftconvolve(source, gaussian([[3, 1], [1, 2]], 63), "same")
    before, wanted = source[3::4, 3::4], target[3::4, 3::4]
    theirs = make_wiener_kernel(before, wanted)
    assert_within(matching_kernel(draws(source), wanted)[0], theirs, 2e-3 * theirs.max())


def test_an_undersampled_star_is_matched_better_than_by_one_phase():
    source = analytic_psf(0.45)[1:, 1:]
    target = signal.fftconvolve(source, gaussian(0.3, 31), "same")

    def error(kernel):
        return sum(
            np.sum((signal.convolve(source[i::4, j::4], kernel, "same") - target[i::4, j::4]) ** 2)
            for i, j in np.ndindex(4, 4)
        )

    centred = make_wiener_kernel(source[3::4, 3::4], target[3::4, 3::4])
    assert error(matching_kernel(draws(source), draws(target))[0]) < 0.7 * error(centred)


def test_a_psf_is_matched_to_itself_by_a_delta_function():
    psf = draws(gaussian(6.0), gaussian(7.0))
    assert_within(
        matching_kernel(psf, psf), np.tile(signal.unit_impulse((31, 31), "mid"), (2, 1, 1)), 1e-6
    )


def test_a_sharper_target_warns_with_the_growth_of_the_noise(rng):
    with pytest.warns(PixelPSFWarning, match=r"sharper.*2\.80 against 3\.33") as caught:
        (kernel,) = matching_kernel(draws(gaussian(2.0)), 2.8)
    stated = float(str(caught[0].message).split("amplification of ")[1].split()[0])
    measured = signal.fftconvolve(rng.normal(size=(400, 400)), kernel, "valid").std()
    assert 1.5 < stated == pytest.approx(measured, rel=0.03)


def test_the_draws_cover_the_true_kernel_even_if_both_fits_had_one_seed(rng):
    inside, truth = [], gaussian(3.0, 21, 1)
    for _ in range(60):
        deviates = rng.normal(size=16)
        source, target = (
            draws(
                *(gaussian(v, 41, 2) for v in true + 0.1 * (rng.normal() + deviates)),
                sampling=2,
                frame=name,
            )
            for name, true in (("a", 1.5), ("b", 4.5))
        )
        peaks = matching_kernel(source, target)[:, 10, 10]
        inside.append(abs(peaks.mean() - truth[10, 10]) < peaks.std(ddof=1))
    assert np.mean(inside) == pytest.approx(0.66, abs=0.13)


def test_draws_of_unequal_number_are_paired_and_a_single_one_is_repeated():
    source = draws(*(gaussian(v) for v in (1.0, 1.1, 1.2)))
    wide = draws(gaussian(3.0), gaussian(3.1), frame="b")
    targets = wide, replace(wide, psf=wide.psf[:1])
    assert [len(matching_kernel(source, target)) for target in targets] == [2, 3]


@pytest.mark.parametrize(
    ("target", "cause"),
    [
        ("wide", "must be a PSFDraws"),
        (True, "must be a PSFDraws"),
        (np.nan, "FWHM in pixels must be a number from 1 to 64"),
        (np.ones((8, 8)), "odd sides"),
        (np.full((5, 5), np.nan), "finite"),
        (gaussian(40.0**2, 301, 1), "bin the source"),
    ],
)
def test_a_bad_target_names_its_fault(target, cause):
    with pytest.raises(InputError, match=cause):
        matching_kernel(draws(gaussian(1.0)), target)
