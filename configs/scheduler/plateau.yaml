defaults:
  - default

_target_: torch.optim.lr_scheduler.ReduceLROnPlateau
factor: 0.5
patience: 3 # Validations without a gain.
