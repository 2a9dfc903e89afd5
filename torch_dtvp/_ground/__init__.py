"""Operators, maps, the estimator, the prox and the data terms. Nothing here knows of ADMM."""
