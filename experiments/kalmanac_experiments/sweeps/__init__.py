"""Many jobs: running, ranking and reporting them."""
