# @package _global_
# The checkpoint `default`: the self-calibrating network on a broad mix of random problems.
defaults:
  - override /model: adaptive
  - override /data: mixture
  - override /tail: gradient

fit:
  stage_steps: 80
  joint_steps: 120
  window: 2
  batch: 3
  learning_rate: 0.06
tail:
  layers: 4
  steps: 50
loss:
  floor: 1.0e-6
