defaults:
  - gaussian
  - _self_

name: paper
steps: 4096  # number of steps of the Heun SDE integrator
correctors: 2  # number of Langevin corrector steps after each integrator step
cycle_steps: 2048  # integrator steps in each of the initial `cycles`, which use no correctors
