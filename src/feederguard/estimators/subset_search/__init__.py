"""The parts of ``subset-search``: what could explain a step's readings, and which of it does.

``linearised``, ``precision`` and ``weights`` hold the linear Gaussian model. ``hypotheses`` lists
lies and innocent causes, ``stories`` scores sets of them, and ``searching`` finds the best set.
``fitting`` repeats that on the AC model, ``accusing`` and ``findings`` draw the conclusions, and
``memory`` is all that passes from one step to the next.
"""
