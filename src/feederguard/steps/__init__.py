"""The steps of a run, each a model with named inputs and outputs. They know nothing of mosaik."""
