model_checkpoint: # It keeps checkpoints/best.ckpt, which load_pretrained reads.
  _target_: lightning.pytorch.callbacks.ModelCheckpoint
  dirpath: null # null: checkpoints/ in the run's folder.
  filename: best
  monitor: val_loss
