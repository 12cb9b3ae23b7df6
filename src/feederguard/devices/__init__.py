"""Inverters, meters and the operator's rule."""

from feederguard.devices.commands import Commands, Controls

__all__ = ["Commands", "Controls"]
