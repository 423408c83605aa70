import numpy as np

import dli


def build(features):
    """Logistic regression. Each agent reads only its own samples; masks hide its messages too."""

    def loss(i, weights):
        random = np.random.default_rng(i)  # stands in for agent i's own data
        samples = random.normal(size=(50, features))
        labels = np.sign(samples.sum(axis=1) + random.normal(size=50))
        return np.logaddexp(0, -labels * (samples @ weights)).sum() + weights @ weights / 2

    return dli.consensus(loss, size=features)
