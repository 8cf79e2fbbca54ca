_target_: lrpca.training.real.LifelikeProblems
entries: [150, 200000] # The fewest and the most entries of a matrix.
