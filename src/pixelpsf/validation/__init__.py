"""Whether a PSF can be trusted: how wrong it is on stars that were left out, and why."""
