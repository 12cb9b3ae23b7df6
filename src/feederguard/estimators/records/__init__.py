"""What an estimator's own readings show about the records, through ``feederguard.calibration``."""
