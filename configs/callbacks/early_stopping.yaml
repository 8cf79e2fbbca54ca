early_stopping: # A run that it stops has finished, and is exported as it then is.
  _target_: lightning.pytorch.callbacks.EarlyStopping
  monitor: val_loss
  patience: 5 # Validations without a gain.
