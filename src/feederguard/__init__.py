"""Secure voltage estimation for distribution feeders under meter attacks."""
