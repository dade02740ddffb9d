"""Finding, decompressing and safely writing files.

`inputs` expands file names, folders and glob patterns. `fits` opens and writes FITS files, and
`unpacking` decompresses them within size limits. `files` has atomic writes, hashes and path checks.
`tracking` opens Weights & Biases runs.
"""
