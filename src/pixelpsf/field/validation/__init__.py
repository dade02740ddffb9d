"""Judge whether a PSF can be trusted: how wrong it is on stars that were left out, and why.

`verdict` predicts each star of a field from the others. `misfit` measures what each prediction
leaves beyond the noise, and infers the PSF's typical error. `trends` searches those residuals, and
the rejected sources, for causes such as non-linear pixels or a bad amplifier. The error and the
warnings give a frame's `Verdict`, and a `Summary` gathers a run's verdicts into `summary.json`.
"""
