"""Giving freed memory back to the system."""

import ctypes
import sys


def return_freed_memory() -> None:
    """glibc keeps the gaps that each stage of a fit leaves in its heap, and they would add up."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
