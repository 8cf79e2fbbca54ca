# @package _global_
# Adapt a checkpoint to your own matrices. The loss is taken where a whole solve ends.
defaults:
  - override /model: adaptive
  - override /data: own
  - override /tail: gradient

init: default
fit:
  stage_steps: 0
  learning_rate: 0.05
tail:
  layers: 60
  steps: 30
loss:
  over: last
