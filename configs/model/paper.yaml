_target_: lrpca.network.paper.PaperNetwork
layers: 10 # 0: recurrent only.
recurrent: true # false: feedforward only.
guarded: true # false: the tail follows the paper's rule even when a row or column lags.
