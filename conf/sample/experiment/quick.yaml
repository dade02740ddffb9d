# @package _global_
# Skip the diagnostics, and compute only what psf_at, measure and exports need.
diagnostics: false
