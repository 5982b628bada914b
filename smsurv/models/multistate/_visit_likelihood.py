"""The blocks of the likelihood of visits."""

import math
from collections.abc import Hashable, Sequence

import numpy as np

from smsurv._types import Floats
from smsurv.design._design import Design
from smsurv.estimation._problem import Problem
from smsurv.hazard._predictor import LogLinearPredictor
from smsurv.likelihood._chains import Chains
from smsurv.likelihood._node_design import NodeDesign
from smsurv.likelihood._visit_block import VisitBlock

# The functions of time at the nodes are kept between passes if those of one panel per gap are no
# more numbers than this, which is 64 MB.
_MOST_KEPT = 2**23


def _functions_key(design: Design) -> Hashable:
    """Equal for designs on the same rows that have the same functions of time."""
    products = []
    for product in design.time.products:
        # A key does not cover the variables that an expression holds.
        held = [tuple(map(id, factor.expression.values.values())) for factor in product]
        products.append((*(factor.key for factor in product), *held))
    return tuple(products)


def visit_blocks(
    chains: Chains, problem: Problem, nodes: int, weights: Floats
) -> Sequence[VisitBlock]:
    """The likelihood of some chains, on the problem's blocks of gaps.

    A panel is much shorter than those of an ordinary hazard, and takes half as many `nodes`.
    """
    processes = list(problem.processes.values())
    designs = [process.hazard.design for process in processes]
    predictors = []
    for design in designs:
        assert isinstance(design.predictor, LogLinearPredictor)
        predictors.append(design.predictor)
    keys = [_functions_key(design) for design in designs]
    same_functions = [keys.index(key) for key in keys]
    collocation_nodes = math.ceil(nodes / 2)
    functions = sum(predictors[transition].depth for transition in set(same_functions))
    keeps_basis = len(chains) * collocation_nodes * functions <= _MOST_KEPT

    edges = np.cumsum([0, *map(len, processes[0].blocks)])
    blocks = []
    for number in range(len(edges) - 1):
        rows = [process.hazard.rows[number] for process in processes]
        node_design = NodeDesign(predictors, rows, same_functions)
        block_chains = chains.take(slice(edges[number], edges[number + 1]))
        blocks.append(
            VisitBlock(block_chains, node_design, weights, collocation_nodes, keeps_basis)
        )
    return blocks
