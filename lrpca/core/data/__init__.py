"""The data as methods see it, whether dense, listed or complex, and the way in from the caller."""
