"""From a cutout and a prior to a posterior. No I/O happens here."""
