"""Set-membership estimation: voltage intervals that hold whatever up to M meters report.

docs/intervals.md has the proofs. Estimators use them through ``feederguard.estimators.guarantee``.
"""
