"""Small linear fits."""

import numpy as np

from matformer.numerics.arrays import Floats


def least_deviations(terms: Floats, values: Floats, ridge: float = 1e-3) -> Floats:
    """The weights with the least absolute error, which a few wrong values cannot move."""
    trust = np.ones(len(values))
    for _ in range(30):
        gram = terms.T * trust @ terms + ridge * np.eye(terms.shape[1])
        weights = np.linalg.solve(gram, terms.T @ (trust * values)).astype(np.float64)
        trust = 1 / np.maximum(np.abs(values - terms @ weights), 1e-3)
    return weights


def logistic(terms: Floats, outcomes: Floats, ridge: float = 0.1) -> Floats:
    """The weights of a logistic regression, by Newton's method with a slight pull towards 0."""
    weights, pull = np.zeros(terms.shape[1]), ridge * np.eye(terms.shape[1])
    for _ in range(25):
        chance = 1 / (1 + np.exp(-np.clip(terms @ weights, -30, 30)))
        curvature = terms.T * chance * (1 - chance) @ terms + pull
        weights -= np.linalg.solve(curvature, terms.T @ (chance - outcomes) + pull @ weights)
    return weights
