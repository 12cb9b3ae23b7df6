"""From dates and clock readings to elapsed time."""
