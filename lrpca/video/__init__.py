"""Background and moving objects in footage from a fixed camera."""

# What can be saved, and under which name. Here, so that the command's help needs no imports.
OUTPUTS = {
    "masks": "masks",
    "background": "background.mp4",
    "foreground": "foreground.mp4",
    "preview": "preview.png",
    "background-images": "background",
}
