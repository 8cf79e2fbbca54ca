# @package _global_
# The checkpoint `default`: its layers for real data, from nothing, on generated lifelike problems.
defaults:
  - override /model: real
  - override /data: lifelike
  - override /tail: gradient

save_every: 250
fit:
  stage_steps: 300
  joint_steps: 6000
  learning_rate: 0.04
tail:
  layers: 4
  steps: 300
loss:
  floor: 1.0e-3
trainer:
  gradient_clip_val: 0.05
