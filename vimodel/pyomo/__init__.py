"""The Pyomo front end. Importing it registers ``SolverFactory("vimodel")``."""

try:
    from pyomo.opt import SolverFactory
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "vimodel.pyomo needs Pyomo. Install vimodel with its extra `pyomo`.", name="pyomo"
    ) from error

from .checking import check
from .solver import Solver

SolverFactory.register("vimodel", doc="Complementarity problems, by the HIPNEX method")(Solver)

__all__ = ["check"]
