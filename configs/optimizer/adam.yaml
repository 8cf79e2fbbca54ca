_target_: torch.optim.Adam
lr: null # null: fit.learning_rate.
