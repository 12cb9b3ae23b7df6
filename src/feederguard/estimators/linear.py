"""Moved to ``variances``."""

from feederguard.estimators.variances import reading_variance, response_variance, source_variance

__all__ = ["reading_variance", "response_variance", "source_variance"]
