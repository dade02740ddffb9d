"""Files: finding, unpacking and safely writing them.

`inputs` expands the user's names and globs to files. `fits` opens one, through `unpacking`, which
decompresses it an HDU at a time within limits. Results are written through `files.atomic_path`.
`disk_array` keeps the chips of a very large frame out of memory.
"""
