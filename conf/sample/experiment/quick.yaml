# @package _global_
# Only what psf_at, measure and exports need.
diagnostics: false
