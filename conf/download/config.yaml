defaults:
  - _self_
  - override hydra/job_logging: disabled

# Download folder. Files are saved in its subfolders templates, frames and epsfs.
output: downloads
# Names of the STDPSF grids to download, such as [ACSWFC_F814W_SM4, WFC3UV_F475Wx].
grids: []
# Rootnames of the HST frames to download, such as [j94f05bgq].
frames: []
product: flt  # flt, or flc for frames corrected for charge-transfer inefficiency
epsfs: false  # true: also download the focus-diverse ePSFs of each ACS/WFC frame

grid_url: https://www.stsci.edu/~jayander/HST1PASS/LIB/PSFs/STDPSFs
mast_url: null  # download service; null uses MAST. MAST_API_TOKEN, if set, is sent to this URL
timeout: 120  # seconds to wait for the server to respond

hydra:
  output_subdir: null
  run:
    dir: .
