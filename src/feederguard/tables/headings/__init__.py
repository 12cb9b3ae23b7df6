"""What the headings of a table mean, and which meters they name."""
