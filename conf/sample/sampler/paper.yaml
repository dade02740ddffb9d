defaults:
  - gaussian
  - _self_

name: paper
steps: 4096  # of the Heun SDE integrator
correctors: 2  # Langevin steps after each
cycle_steps: 2048  # in the fit-and-sample cycles, which have no correctors
