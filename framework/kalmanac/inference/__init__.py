"""Standard errors, bootstraps, diagnostics, comparisons and counterfactuals, for every kind of model."""
