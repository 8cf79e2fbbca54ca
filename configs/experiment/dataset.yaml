# @package _global_
# Any module that returns a Split, on any torch Dataset.
defaults:
  - override /model: custom
  - override /data: dataset
  - override /fit: epochs
  - override /tail: gradient
  - override /optimizer: adam

save_every: 200
tail: null
loss:
  kind: parts
  over: last
trainer:
  max_epochs: 10
  gradient_clip_val: 1.0 # Of the gradient's norm. null: no clipping.
