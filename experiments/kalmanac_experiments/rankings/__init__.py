"""Runs in the order of their scores, for a terminal, a CSV file and a report."""
