# Any torch scheduler, stepped after each batch. One that takes `total_steps` or `T_max` is given
# the length of the run, and one that takes `max_lr` is given schedule.learning_rate.
_target_: pixelpsf.training.learning_rates.warm_cosine
