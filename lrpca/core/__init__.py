"""Observations, factor algebra, the iteration driver and the result."""
