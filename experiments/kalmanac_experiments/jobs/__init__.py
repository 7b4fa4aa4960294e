"""One job: its inputs, its fit and its folder."""
