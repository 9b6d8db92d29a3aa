"""A Gaussian copula over the steps and series of any forecaster's quantiles.

`margins` goes between values and normal scores, and `censoring` draws the scores that are known to
lie in an interval alone. `dependence` is the scores' law, and `result` draws paths from it.
"""
