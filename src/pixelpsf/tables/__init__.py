"""The position tables that users write: `stars=`, `psf_at=` and `measure=`."""
