"""OpenDSS circuits: a script is read as data, solved once, and turned into a port model."""

from feederguard.grid.readers.opendss.circuit import circuit_files, read_opendss

__all__ = ["circuit_files", "read_opendss"]
