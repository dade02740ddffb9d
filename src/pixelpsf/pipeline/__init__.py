"""A whole run, from input files to a results folder."""
