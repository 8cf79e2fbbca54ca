"""The learned methods and their checkpoint files."""
