"""Finding what a grid's records have wrong, from recorded readings.

``residuals`` takes the readings less the power flow, and ``factors`` is the Gaussian model of what
else can differ. ``phases``, ``powers``, ``lines``, ``taps`` and ``offsets`` each test one kind of
record on that. ``fitting`` applies them in turn, and ``proposals`` puts the outcome into words.
"""
