"""The places where tasks can run. Each is a choice of the config group `cluster`."""
