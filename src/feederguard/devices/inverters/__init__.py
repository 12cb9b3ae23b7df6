"""Inverters as in IEEE 1547: their curves, their loop with the grid, and their protection."""
