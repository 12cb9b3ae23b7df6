"""The worst-case error that M lying meters force on any estimator, and which meters to harden.

M liars can make two states indistinguishable if their true readings differ by more than twice the
error bound at no more than 2 M meters. Those meters' constraints are *relaxed*. A port's *exposure*
is half the largest difference of its voltage between two such states.
"""
