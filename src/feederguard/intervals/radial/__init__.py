"""The proof on a balanced tree, by interval arithmetic on the DistFlow equations."""
