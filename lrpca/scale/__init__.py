"""Matrices past one machine's memory: rows taken in blocks, and shared out among processes."""
