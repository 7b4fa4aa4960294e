"""Standard errors, bootstraps, residuals, criteria and treatment effects, as plain arrays and tables."""
