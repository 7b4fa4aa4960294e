"""The Hydra launcher and sweeper behind `kalmanac sweep`."""
