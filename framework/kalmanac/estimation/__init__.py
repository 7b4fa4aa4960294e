"""Maximise any objective: quasi-Newton, EM, Monte Carlo EM and restarts."""
