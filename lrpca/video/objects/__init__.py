"""From a frame and its background to the masks of its objects."""
