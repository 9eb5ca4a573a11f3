"""Functions of a graph's inputs, for one point or for a stack of points with a leading axis."""

import numpy as np
import scipy.sparse as sp

from vimodel_backends.linalg.matrices import Indices, Vector

from .forms import Form
from .graph import Graph, Node
from .program import Program
from .slopes import slopes_of


def slots_of(graph: Graph, data: list[Node]) -> Indices:
    """Those of the unknowns and of some data, in the order of a program's inputs."""
    return np.concatenate([node.first + np.arange(node.size) for node in [graph.nodes[0], *data]])


class Linearisation:
    """Products with the Jacobian of some forms, by the inputs from ``first`` on."""

    def __init__(
        self, graph: Graph, outputs: Form, data: list[Node], first: int, most: float
    ) -> None:
        by = slots_of(graph, data)[first:]
        self._rows, self._columns, values = slopes_of(graph, outputs, by, most)
        self.entries = Program(graph, values, data)
        self._by_row = _summing(self._rows, outputs.size)
        self._by_column = _summing(self._columns, by.size)

    def push(self, inputs: Vector, changes: Vector) -> Vector:
        """The change of the forms."""
        return (self._by_row @ _products(self.entries.at(inputs), changes[..., self._columns]).T).T

    def pull(self, inputs: Vector, weights: Vector) -> Vector:
        """The gradient of a weighted sum of the forms."""
        return (self._by_column @ _products(self.entries.at(inputs), weights[..., self._rows]).T).T


def _products(slopes: Vector, factors: Vector) -> Vector:
    """A slope that is not finite does no harm where it is not needed."""
    return np.where(factors == 0, 0.0, slopes * factors)


def _summing(targets: Indices, size: int) -> sp.csr_array:
    places = targets, np.arange(targets.size)
    return sp.csr_array((np.ones(targets.size), places), shape=(size, targets.size))
