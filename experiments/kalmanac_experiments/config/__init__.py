"""From command-line arguments, through Hydra, to checked settings."""
