"""Secure voltage estimation for distribution feeders under meter attacks.

The names below are imported when first used, so that the command line starts at once.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from feederguard.api import (
        audit,
        calibrate,
        estimate,
        find_threshold,
        record,
        run,
        run_campaign,
    )
    from feederguard.attacks import register_attack
    from feederguard.estimators import register_estimator
    from feederguard.report import Results
    from feederguard.report.results import load_results
    from feederguard.results.stored.audit import Audit, load_audit
    from feederguard.results.stored.calibration import Calibration, load_calibration
    from feederguard.results.stored.campaign import StoredCampaign, load_campaign_results
    from feederguard.results.stored.threshold import Threshold
    from feederguard.scenario.file import Scenario, load_scenario

_HOME = {
    "Audit": "results.stored.audit",
    "Calibration": "results.stored.calibration",
    "Results": "report",
    "Scenario": "scenario.file",
    "StoredCampaign": "results.stored.campaign",
    "Threshold": "results.stored.threshold",
    "audit": "api",
    "calibrate": "api",
    "estimate": "api",
    "find_threshold": "api",
    "load_audit": "results.stored.audit",
    "load_calibration": "results.stored.calibration",
    "load_campaign_results": "results.stored.campaign",
    "load_results": "report.results",
    "load_scenario": "scenario.file",
    "record": "api",
    "register_attack": "attacks",
    "register_estimator": "estimators",
    "run": "api",
    "run_campaign": "api",
}
__all__ = [
    "Audit",
    "Calibration",
    "Results",
    "Scenario",
    "StoredCampaign",
    "Threshold",
    "audit",
    "calibrate",
    "estimate",
    "find_threshold",
    "load_audit",
    "load_calibration",
    "load_campaign_results",
    "load_results",
    "load_scenario",
    "record",
    "register_attack",
    "register_estimator",
    "run",
    "run_campaign",
]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("feederguard._base.version").VERSION
    if name not in _HOME:
        raise AttributeError(f"module 'feederguard' has no attribute '{name}'")
    return getattr(import_module(f"feederguard.{_HOME[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*globals(), *__all__])
