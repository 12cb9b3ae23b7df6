"""The estimators that the secure ones are compared with."""
