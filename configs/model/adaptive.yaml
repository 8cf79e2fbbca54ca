_target_: lrpca.network.adaptive.AdaptiveNetwork
layers: 4 # 0: recurrent only.
recurrent: true # false: feedforward only.
