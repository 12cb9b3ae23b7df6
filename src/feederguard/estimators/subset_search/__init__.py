"""``subset-search``: state estimation with bad-data identification by penalised likelihood.

``gaussian`` is the linear model, ``hypotheses`` lists lies and benign causes, ``scoring``
scores sets of them, and ``local_search`` selects one. ``fitting`` iterates that on the AC model,
``identification`` and ``findings`` draw the conclusions, and ``tracking`` updates the ``memory``.
"""
