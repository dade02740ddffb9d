# @package _global_
# Usage: python train.py -m sweep=optuna input=...
# Only settings that do not change the validation set are swept, so that the scores are comparable.
defaults:
  - override /hydra/sweeper: optuna

hydra:
  sweeper:
    direction: minimize
    n_trials: 20
    n_jobs: 1
    sampler:
      seed: 0
    params:
      schedule.learning_rate: tag(log, interval(3e-4, 5e-3))
      model.network.width: choice(16, 32, 48)
      model.network.depth: choice(2, 3, 4)
