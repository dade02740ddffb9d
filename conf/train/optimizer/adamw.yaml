# Any torch optimiser may be used. Its `lr` defaults to schedule.learning_rate.
_target_: torch.optim.AdamW
betas: [0.9, 0.99]
foreach: true
