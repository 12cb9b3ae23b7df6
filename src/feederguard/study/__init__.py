"""Scenarios, their runs, and the results."""
