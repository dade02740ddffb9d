"""Simulated stars and frames with a known truth."""
