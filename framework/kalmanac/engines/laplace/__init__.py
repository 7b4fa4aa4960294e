"""The engine for observations of a family: the posterior mode, and importance sampling around it."""
