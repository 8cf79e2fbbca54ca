_target_: torch.optim.SGD
lr: null # null: fit.learning_rate.
momentum: 0.9
