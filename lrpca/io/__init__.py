"""Reading and writing files: arrays, videos and images."""
