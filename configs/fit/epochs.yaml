# For a data set. The run lasts for trainer.max_epochs, and after any stages all layers learn.
stage_steps: 0 # Steps in each stage. Stage k trains the network as far as layer k. 0: no stages.
window: null # Only this many of a stage's deepest layers learn. null: all.
inherit: false # A new layer starts as a copy of the one before it, if alike and with no `init`.
learning_rate: 0.001 # Unless optimizer.lr is set.
