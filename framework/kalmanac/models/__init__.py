"""The kinds of model. Each says what its dynamics are, and how they are observed."""
