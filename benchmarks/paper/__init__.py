"""Our version of the figures of Stone et al., and a test of each claim. `make paper` runs it."""
