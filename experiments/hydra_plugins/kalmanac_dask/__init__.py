"""The Hydra launcher behind `kalmanac sweep`."""
