_target_: lrpca.training.own_data.OwnMatrices
path: ??? # A table or matrix file, or a folder of them.
rank: null # What you will pass to `decompose`.
planted: 0.03 # The share of entries that get an outlier.
sizes: [3.0, 6.0] # The least and the most size of one, in deviations of its column.
hidden: 0.03 # The share of entries that are hidden.
entries: 30000 # A step sees a random part of the data, about this many entries in all.
hold_out: 0.25 # This share at the end of the longer side is not trained on, but reported on.
read: # How to read the files: the command line's options of these names (docs/tables.md).
  missing: null
  columns: null
  sheet: null
  variable: null
  header: null
  decimal: null
  encoding: null
