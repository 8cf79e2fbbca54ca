"""How the camera moved, and frames brought into one view."""
