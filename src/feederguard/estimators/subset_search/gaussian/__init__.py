"""The linear Gaussian model of one step's readings."""
