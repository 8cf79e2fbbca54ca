defaults:
  - override /tail@_global_.tail: gradient # Its tail has too many values for a grid.

_target_: lrpca.network.adaptive.AdaptiveNetwork
layers: 4 # 0: recurrent only.
recurrent: true # false: feedforward only.
