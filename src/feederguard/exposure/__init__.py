"""What M liars can do to a grid, and what to harden."""
