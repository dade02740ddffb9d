"""FITS frames in, masked cutouts out."""
