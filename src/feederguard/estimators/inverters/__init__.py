"""Detecting inverters that do not follow their curves."""
