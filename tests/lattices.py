"""Exact answers for tiny Potts fields, by listing every labelling."""

from itertools import product

import numpy as np
from scipy.special import logsumexp


def labellings(neighbours, n_classes):
    """Every (labelling, site), and each one's number of agreeing pairs."""
    labels = np.array(list(product(range(n_classes), repeat=neighbours.n_sites)))
    one, other = neighbours.pairs.T
    return labels, (labels[:, one] == labels[:, other]).sum(axis=1)


def exact_posterior(neighbours, emission, spatial, log_prior):
    """Label marginals by (class, site), and the weights of a grid of dependences."""
    labels, agreement = labellings(neighbours, len(emission))
    field = np.outer(spatial, agreement)
    logs = field - logsumexp(field, axis=1, keepdims=True) + np.reshape(log_prior, (-1, 1))
    logs += emission[labels, np.arange(labels.shape[1])].sum(axis=1)
    weights = np.exp(logs - logsumexp(logs))
    marginals = [weights.sum(axis=0) @ (labels == k) for k in range(len(emission))]
    return np.array(marginals), weights.sum(axis=1)
