# null: the rate falls along a cosine in each stage, and is constant where there are no stages.
_target_: null # Any scheduler. Add its arguments as +scheduler.NAME=VALUE.
interval: null # When it steps. null: each epoch of a data set, or each step on drawn problems.
monitor: null # What ReduceLROnPlateau watches. null: val_loss, or loss with no validation data.
