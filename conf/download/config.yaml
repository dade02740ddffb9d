defaults:
  - _self_
  - override hydra/job_logging: disabled

# Files go into its templates, frames and epsfs folders.
output: downloads
# STDPSF grids by name, such as [ACSWFC_F814W_SM4, WFC3UV_F475Wx].
grids: []
# Frames by rootname, such as [j94f05bgq].
frames: []
product: flt  # or flc
epsfs: false  # also each ACS/WFC frame's focus-diverse ePSFs

grid_url: https://www.stsci.edu/~jayander/HST1PASS/LIB/PSFs/STDPSFs
mast_url: null  # by default, MAST's own; MAST_API_TOKEN is sent here if it is set
timeout: 120  # seconds without an answer

hydra:
  output_subdir: null
  run:
    dir: .
