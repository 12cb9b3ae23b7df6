"""The proof on any network, by weak-duality certificates on the linear network equations."""
