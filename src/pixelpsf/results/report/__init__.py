"""`report.html`, and its figures.

`page.write_report` fills the template `page.html` from a run's merged tables and verdicts.
`requested` finds the PSF files that the user asked for, `pictures` chooses the figures and words
their captions, and `figures` draws them.
"""
