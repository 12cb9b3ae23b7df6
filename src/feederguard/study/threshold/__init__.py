"""The smallest attack that hurts: a condition on the scores, and a search over one key."""
