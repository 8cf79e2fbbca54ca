_target_: lrpca.training.real.untrained_for_real_data
exact: default # The checkpoint whose exact-recovery layers are kept as they are.
