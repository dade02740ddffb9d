"""The HTML report of a run, `report.html`, and its figures.

`page.write_report` fills the template `page.html` from the run's merged tables and quality
verdicts. `requested` finds the PSF files that the user requested, `pictures` selects the figures
and writes their captions, and `figures` and `shapes` draw them.
"""
