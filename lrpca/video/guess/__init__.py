"""The first guess at the background, without its ghosts."""
