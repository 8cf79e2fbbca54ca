defaults:
  - _self_
  - data: synthetic
  - fit: layerwise
  - tail: grid
  - model: paper # After `tail`, so that a model can choose how its tail is fitted.
  - optimizer: default
  - scheduler: default
  - logger: tensorboard
  - callbacks: none
  - experiment: synthetic
  - override hydra/hydra_logging: none
  - override hydra/job_logging: none

name: ${hydra:runtime.choices.experiment}
output: null # The run's folder. null: runs/NAME-DIGEST, with a digest of these settings.
init: null # A checkpoint to start from, by name or path. It replaces `model`, or fills a subclass.
seed: 0
save_every: 20 # Steps between saves of last.ckpt.

loss: # For one of your own, add +loss._target_=CLASS_OR_FUNCTION, and +loss.NAME=VALUE.
  # log: log10 of the relative error of the low-rank part. squared: its square, as in the paper.
  # parts: the mean squared errors of both parts.
  kind: log
  over: all # all: the mean over the layers that are learning. last: the deepest alone.
  floor: 1.0e-12 # The log loss gains nothing from errors under this.

trainer: # Arguments of Lightning's Trainer.
  accelerator: auto
  devices: 1
  num_nodes: 1

hydra: # A run keeps its own folder, so Hydra need not make one.
  run:
    dir: .
  sweep:
    dir: runs
    subdir: .
  output_subdir: null
  job:
    name: lrpca-train
    chdir: false
  help:
    app_name: lrpca-train
    header: Train a robust PCA network and export its checkpoint. The same command resumes a run.
