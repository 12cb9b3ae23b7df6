"""The proof on any network: linear certificates from disjoint sets of meters."""
