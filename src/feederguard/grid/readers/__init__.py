"""Grid sources, each read to a ``Description``: a network and its customers."""
