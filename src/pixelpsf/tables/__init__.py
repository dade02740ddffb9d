"""The position tables that users write: `stars=` and `psf_at=`."""
