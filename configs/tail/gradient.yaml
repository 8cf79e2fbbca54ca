layers: 5 # The tail is unrolled this many times.
steps: 100
