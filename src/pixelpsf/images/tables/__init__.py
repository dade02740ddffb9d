"""Reading the tables of positions that users pass as `stars=`, `psf_at=` and `measure=`.

`positions.read_positions` is the entry point. `limits` bounds the size of a table. `formats`
detects the file format and chooses a parser: a library's, or `delimited` for CSV-like text.
`columns` extracts the recognised columns as text, and `values` converts them to numbers.
"""
