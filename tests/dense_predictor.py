"""The oracle for the kernels: the whole design matrix at every node, in plain NumPy."""

import numpy as np


def design_matrix(design, table, times, index):
    """The raw columns of the rows `index`, each at its time."""
    rows = design.rows(table.take(index))
    basis = design.time.values(times, rows.covariates)
    blocks = []
    for group, features in zip(design.groups, rows.features, strict=True):
        if hasattr(features, "codes"):
            features = np.eye(features.width)[features.codes] * features.values[:, None]
        elif hasattr(features, "left"):
            features = np.einsum("ia,ib->iab", features.left, features.right)
        features = features.reshape(len(index), -1)
        blocks.append(np.einsum("ia,ic->iac", basis[:, group.functions], features))
    return np.hstack([block.reshape(len(index), -1) for block in blocks])


def nodes(start, stop, kinks, count=24):
    """The row, the time and the weight of Gauss-Legendre nodes between each row's kinks."""
    points, weights = np.polynomial.legendre.leggauss(count)
    found = []
    for row, (a, b) in enumerate(zip(start, stop, strict=True)):
        edges = np.unique(np.clip([a, b, *kinks(row)], a, b))
        half = np.diff(edges)[:, None] / 2
        times = (edges[:-1, None] + half * (1 + points)).ravel()
        found.append((np.full(len(times), row), times, (half * weights).ravel()))
    return [np.concatenate(part) for part in zip(*found, strict=True)]


class DenseLikelihood:
    """Event rows and node rows stacked, with minus the four derivatives of each one's term."""

    def __init__(self, design, table, start, stop, event, weights, expected, kinks):
        rows, times, widths = nodes(start, stop, kinks)
        events = np.flatnonzero(event)
        self.x = design_matrix(
            design, table, np.append(stop[events], times), np.append(events, rows)
        )
        self.rate, self.event_weights = expected[events], weights[events]
        self.node_weights, self.events = weights[rows] * widths, len(events)

    def terms(self, raw):
        at_events, at_nodes = np.split(np.exp(self.x @ raw), [self.events])
        mass, w, p = (
            self.node_weights * at_nodes,
            self.event_weights,
            at_events / (at_events + self.rate),
        )
        v = p * (1 - p)
        derivatives = [
            np.append(-w * own, mass) for own in (p, v, v * (1 - 2 * p), v * (1 - 6 * v))
        ]
        return w @ np.log(at_events + self.rate) - mass.sum(), *derivatives

    def square(self, weights):
        return (self.x.T * weights) @ self.x
