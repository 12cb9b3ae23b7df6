"""Voltage intervals that hold whatever up to M meters report. docs/intervals.md has the proof.

This package is internal: estimators use it through ``feederguard.estimators.guarantee``.
"""
