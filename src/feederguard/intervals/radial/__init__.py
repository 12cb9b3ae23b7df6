"""The proof on a balanced tree: interval arithmetic on the DistFlow equations, and a vote."""
