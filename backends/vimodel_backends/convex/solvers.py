"""What is known of CVXPY's solvers: their cones, their tolerances and their clocks."""

from dataclasses import dataclass, field
from typing import Any

from ..errors import ModelError
from ..packages import is_installed

CONES = frozenset({"box", "second-order", "PSD", "exponential", "power"})
NO_ECOS = (
    "ECOS is not installed. Install vimodel's extra 'ecos', or run pip install ecos, which needs a "
    "C compiler on this platform"
)


@dataclass(frozen=True)
class Controls:
    """A solver's options for its tolerance, with the loosest and the tightest worth asking for.

    ``clock`` is the option for seconds, under any options that hold it. ``steps`` is the option
    for the iterations of a first-order solver.
    """

    clock: tuple[str, ...] = ()
    tolerances: tuple[str, ...] = ()
    loosest: float = 0.0
    tightest: float = 0.0
    kinds: frozenset[str] | None = None
    defaults: dict[str, Any] = field(default_factory=dict)
    steps: str = ""

    def timed(self, options: dict[str, Any], seconds: float) -> dict[str, Any]:
        """The options with a time limit, unless they have a shorter one."""
        *outer, name = self.clock
        inner = dict(options.get(outer[0], {})) if outer else dict(options)
        inner[name] = min(inner.get(name, seconds), seconds)
        return options | {outer[0]: inner} if outer else inner


SECONDS = ("time_limit",)
# The last point of a stalled solve is still a good guess, and the finish does all polishing.
KNOWN = {
    "CLARABEL": Controls(
        SECONDS,
        ("tol_gap_abs", "tol_gap_rel", "tol_feas"),
        1e-5,
        1e-12,
        CONES,
        {"accept_unknown": True},
    ),
    "ECOS": Controls((), ("abstol", "reltol", "feastol"), 1e-5, 1e-11, CONES - {"PSD", "power"}),
    "OSQP": Controls(
        SECONDS,
        ("eps_abs", "eps_rel"),
        1e-3,
        1e-9,
        frozenset({"box"}),
        {"polishing": False},
        "max_iter",
    ),
    "SCS": Controls(
        ("time_limit_secs",), ("eps_abs", "eps_rel"), 1e-3, 1e-9, CONES, {}, "max_iters"
    ),
    "HIGHS": Controls(SECONDS),
    "COPT": Controls(("TimeLimit",)),
    "CPLEX": Controls(("cplex_params", "timelimit")),
    "GUROBI": Controls(("TimeLimit",)),
    "MOSEK": Controls(("mosek_params", "MSK_DPAR_OPTIMIZER_MAX_TIME")),
    "SCIP": Controls(("scip_params", "limits/time")),
}


def controls(solver: str) -> Controls:
    """The controls of a solver, which are none if it is not known."""
    return KNOWN.get(solver, Controls())


def has_ecos() -> bool:
    """Whether ECOS is installed. It is the one built-in solver that may be missing."""
    return is_installed("ecos")


def kinds(solver: str) -> frozenset[str]:
    """The sets whose programs CVXPY can hand to this solver."""
    if (known := controls(solver).kinds) is not None:
        return known
    import cvxpy as cp

    from ..cvxpy_internals import solver_cones

    if solver not in cp.installed_solvers():
        raise ModelError(f"CVXPY has no solver {solver!r}. It has {cp.installed_solvers()}.")
    names = {"SOC": "second-order", "PSD": "PSD", "SvecPSD": "PSD"}
    names |= {"ExpCone": "exponential", "PowCone3D": "power"}
    cones, quadratic = solver_cones(solver)
    served = {names[cone] for cone in cones & names.keys()}
    if not quadratic and "second-order" not in served:
        raise ModelError(f"{solver} cannot minimise a quadratic, which a subproblem needs.")
    return frozenset(served | {"box"})
