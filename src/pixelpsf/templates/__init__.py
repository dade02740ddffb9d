"""ePSF templates: STDPSF files or optics in, padded and augmented training images out."""
