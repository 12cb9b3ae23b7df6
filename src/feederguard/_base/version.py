"""The installed version, which stored results name."""

from importlib.metadata import version

VERSION = version("mosaik-feederguard")
