"""The files of a results folder.

`folder.Run` says where each file is, and reads it back. A run writes each star's draws and each
requested PSF with `fits_files`, what it learnt of a mosaic with `mosaics`, and each frame's
diagnostics as a `record`. At its end `tables` merges the records into the catalogue and the
comparisons, and the frames' photometry into one table. Each module of `exports` writes a PSF in
another program's format.
"""
