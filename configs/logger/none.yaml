# Add any logger as +logger.NAME._target_=CLASS.
{}
