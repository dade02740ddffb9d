# Any torch optimiser. Its `lr` is schedule.learning_rate, unless it is given here.
_target_: torch.optim.AdamW
betas: [0.9, 0.99]
foreach: true
