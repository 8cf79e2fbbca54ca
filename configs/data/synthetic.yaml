_target_: lrpca.training.synthetic.SyntheticProblems
size: 500
rank: 5
density: 0.1 # The share of entries that are outliers.
