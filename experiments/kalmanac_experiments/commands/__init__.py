"""The subcommands of `kalmanac`. Each returns its exit code."""
