"""Inverters, meters and the operator's rule."""

from feederguard.devices.inverters import Commands, Controls

__all__ = ["Commands", "Controls"]
