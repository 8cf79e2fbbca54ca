"""Benchmarks and reproductions. From the root of the checkout: `python -m benchmarks --help`."""
