"""OpenDSS as the grid: writing a circuit, reading one safely, and solving it."""
