_target_: lrpca.training.video.VideoProblems
root: ??? # A folder of videos from fixed cameras, searched to any depth.
cache: runs/targets # Keeps each piece's grey frames, and the factors of AltProj's solution.
rank: 2
scale: 0.25 # Of each side of a frame.
frames: 1000 # Videos are cut into pieces of at most this length.
pixels: null # Use only this many random pixels of a piece at each step. null: all.
hold_out: [] # Videos with one of these in their name are not trained on, but reported on.
