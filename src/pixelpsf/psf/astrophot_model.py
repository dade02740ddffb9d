"""A PSF model for AstroPhot whose parameters are the weights of the modes."""

from typing import Any, ClassVar

import astrophot as ap
import numpy as np

from pixelpsf.psf.grid import Array


def _tensor(values: Array) -> Any:
    return ap.backend.as_array(values, dtype=ap.config.DTYPE, device=ap.config.DEVICE)


class ModalPSF(ap.models.PSFModel):
    """`mean + sum(weights[k] * modes[k])`. Fit it with `LM(model, constraint=psf.prior(model))`.

    AstroPhot's own basis PSF would free the mean's weight, blur the sum and rescale it.
    """

    _model_type = "pixelpsf"
    _parameter_specs: ClassVar = {"weights": {"units": "sigma", "shape": (None,), "dynamic": True}}
    usable = True

    def __init__(self, *, mean: Any, modes: Array) -> None:
        super().__init__(target=mean, weights=np.zeros(len(modes)))
        self.modes = _tensor(modes.reshape(len(modes), -1))

    @ap.forward
    def __call__(self, weights: Any) -> Any:
        mean = self.target.data
        change = (weights @ self.modes).reshape(mean.shape)
        return ap.PSFImage(data=mean + change, upsample=self.upsample)

    def prior(self, model: Any) -> Any:
        """Return the weights' unit normal prior, as the `constraint` of an `LM` fit of `model`."""
        sigma = _tensor(np.ones(len(self.modes)))
        return ap.fit.LMConstraint(model, lambda _: self.weights.value, sigma)
