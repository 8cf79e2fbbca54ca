_target_: torch.optim.AdamW
lr: null # null: fit.learning_rate.
weight_decay: 0.01
