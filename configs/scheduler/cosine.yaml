defaults:
  - default

_target_: torch.optim.lr_scheduler.CosineAnnealingLR
T_max: null # null: the length of the run.
eta_min: 0
