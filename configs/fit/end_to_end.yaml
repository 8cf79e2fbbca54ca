defaults:
  - layerwise

stage_steps: 0
joint_steps: 300
