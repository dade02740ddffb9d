"""What a user may ask for, as frozen dataclasses that check their values when they are built.

The commands build these from Hydra's config, and the Python API from its arguments. `calibration`
and `sampling` hold the options of a sampling run, `training` and `sources` those of training a
prior. Nothing here imports a numerical library, so a bad option is refused at once.
"""
