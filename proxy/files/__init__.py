"""Decodes the files that users write, and says where a fault in one is. Knows nothing of runs."""
