# null: the recipe's own. That is Adam, tuned for short stages, and Muon for the mask layer.
_target_: null # Any optimiser. Add its other arguments as +optimizer.NAME=VALUE.
lr: null # null: fit.learning_rate, or masks.learning_rate.
