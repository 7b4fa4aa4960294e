"""Many series, from memory or from files, in pieces for workers."""
