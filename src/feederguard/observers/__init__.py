"""Secure state estimation by two banks of observers, for any system.

The method is that of Chong, Sandberg and Hespanha, "A secure state estimation algorithm for
nonlinear systems under sensor attacks" (arXiv 2008.12697). ``Bank`` runs it over observers of your
own. ``design_bank`` and ``LureBank`` design and run circle-criterion observers for a
``LureSystem``.
"""

from feederguard.observers.bank import Bank, Observer
from feederguard.observers.certificate import Certificate, certify
from feederguard.observers.design import (
    BankDesign,
    Observability,
    check_observability,
    design_bank,
    design_observer,
)
from feederguard.observers.lure import LureSystem
from feederguard.observers.lure_bank import LureBank
from feederguard.observers.subsets import Selection, Subsets

__all__ = [
    "Bank",
    "BankDesign",
    "Certificate",
    "LureBank",
    "LureSystem",
    "Observability",
    "Observer",
    "Selection",
    "Subsets",
    "certify",
    "check_observability",
    "design_bank",
    "design_observer",
]
