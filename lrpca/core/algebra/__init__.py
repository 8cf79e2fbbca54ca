"""Algebra on factors, and on lines that are fitted to them."""
