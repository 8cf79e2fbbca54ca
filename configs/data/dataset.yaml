_target_: lrpca.training.loaders.Datasets
train: # A torch Dataset of dicts with Y and the targets. Add its arguments as +data.train.NAME=VALUE.
  _target_: ???
val: # Likewise, to validate on after each epoch.
  _target_: null
batch_size: 8 # In each process.
shuffle: true
drop_last: false
num_workers: 0
pin_memory: false
