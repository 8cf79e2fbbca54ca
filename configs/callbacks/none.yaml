# Add any callback as +callbacks.NAME._target_=CLASS.
{}
