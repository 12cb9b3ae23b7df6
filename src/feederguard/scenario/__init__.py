"""A scenario: its file, the models that it describes, and the checks before a run."""
