"""All of an image's sources, fitted together under its own PSF; and which of them are stars."""
