"""An AstroPhot PSF model whose parameters are the weights of the PSF's uncertainty modes."""

from typing import Any, ClassVar

import astrophot as ap
import numpy as np

from pixelpsf.psf.grid import Array


def _tensor(values: Array) -> Any:
    return ap.backend.as_array(values, dtype=ap.config.DTYPE, device=ap.config.DEVICE)


class ModalPSF(ap.models.PSFModel):
    """The PSF `mean + sum(weights[k] * modes[k])`. Its `prior` method constrains a fit.

    AstroPhot's own basis PSF would also fit the mean's weight, and blur and rescale the sum.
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
        """Return the weights' unit normal prior, as a constraint for AstroPhot's `LM` fitter."""
        sigma = _tensor(np.ones(len(self.modes)))
        return ap.fit.LMConstraint(model, lambda _: self.weights.value, sigma)
