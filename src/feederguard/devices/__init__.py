"""Inverters, meters and the operator's rule."""

from feederguard.devices.controls import Commands, Controls

__all__ = ["Commands", "Controls"]
