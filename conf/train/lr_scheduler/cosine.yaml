# Any torch scheduler may be used; it is stepped after each batch. If it accepts `total_steps` or
# `T_max`, these are set to the number of training steps, and `max_lr` to schedule.learning_rate.
_target_: pixelpsf.training.learning_rates.warm_cosine
