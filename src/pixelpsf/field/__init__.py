"""The PSF anywhere on a frame, from all of its stars."""
