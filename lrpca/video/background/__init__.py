"""The low-rank fit of a scene, and the background of each frame."""
