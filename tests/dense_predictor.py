"""The oracle for the kernels: the whole design matrix at every node, in plain NumPy."""

import numpy as np


def expanded(features):
    """Any kind of features as a plain array."""
    if hasattr(features, "parts"):
        return np.hstack([expanded(part) for part in features.parts])
    if hasattr(features, "codes"):
        indicators = np.eye(features.levels)[features.codes]
        features = np.einsum("ia,ib->iab", indicators, features.inner)
    elif hasattr(features, "left"):
        features = np.einsum("ia,ib->iab", features.left, features.right)
    return features.reshape(len(features), -1)


def design_matrix(design, table, times, index):
    """The raw columns of the rows `index`, each at its time."""
    rows = design.rows(table.take(index))
    basis = design.time.values(times, rows.covariates)
    blocks = []
    for group, features in zip(design.groups, rows.features, strict=True):
        features = expanded(features)
        blocks.append(np.einsum("ia,ic->iac", basis[:, group.functions], features))
    return np.hstack([block.reshape(len(index), -1) for block in blocks])


def nodes(start, stop, kinks, count=24):
    """The row, the time and the weight of Gauss-Legendre nodes between each row's kinks."""
    points, weights = np.polynomial.legendre.leggauss(count)
    rows = []
    times = []
    widths = []
    for row, (lower, upper) in enumerate(zip(start, stop, strict=True)):
        edges = np.unique(np.clip([lower, upper, *kinks(row)], lower, upper))
        half = np.diff(edges)[:, None] / 2
        row_times = (edges[:-1, None] + half * (1 + points)).ravel()
        rows.append(np.full(len(row_times), row))
        times.append(row_times)
        widths.append((half * weights).ravel())
    return np.concatenate(rows), np.concatenate(times), np.concatenate(widths)


class DenseLikelihood:
    """Event rows and node rows stacked, with minus the four derivatives of each one's term."""

    def __init__(self, design, table, start, stop, event, weights, expected, kinks):
        rows, times, widths = nodes(start, stop, kinks)
        events = np.flatnonzero(event)
        self.x = design_matrix(
            design, table, np.append(stop[events], times), np.append(events, rows)
        )
        self.rate = expected[events]
        self.event_weights = weights[events]
        self.node_weights = weights[rows] * widths
        self.events = len(events)

    def terms(self, raw):
        """The log-likelihood, then minus its terms' derivatives of orders one to four."""
        at_events, at_nodes = np.split(np.exp(self.x @ raw), [self.events])
        mass = self.node_weights * at_nodes
        share = at_events / (at_events + self.rate)
        variance = share * (1 - share)
        of_events = [share, variance, variance * (1 - 2 * share), variance * (1 - 6 * variance)]
        derivatives = [np.append(-self.event_weights * term, mass) for term in of_events]
        llf = self.event_weights @ np.log(at_events + self.rate) - mass.sum()
        return llf, *derivatives

    def square(self, weights):
        return (self.x.T * weights) @ self.x
