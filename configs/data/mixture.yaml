_target_: lrpca.training.mixture.MixedProblems
entries: [4000, 1000000] # The fewest and the most entries of a matrix.
