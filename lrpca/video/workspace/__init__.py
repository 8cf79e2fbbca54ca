"""Working sizes, threads and memory."""
