"""``vi.Problem``: a variational inequality declared with CVXPY."""

import contextlib
import copy
import warnings
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from functools import cached_property, partial
from typing import Any, Unpack

import cvxpy as cp
import numpy as np

from vimodel_backends import cvxpy_internals as internals
from vimodel_backends.errors import TooDense
from vimodel_backends.linalg.matrices import Vector
from vimodel_backends.memo import Memo
from vimodel_backends.work import DEFAULT_DENSE_LIMIT

from ..checking import reporting
from ..data.storing import Stored
from ..display.showing import Shown
from ..driver.session import Session
from ..errors import ConvergenceWarning, ModelError
from ..operators import Operator
from ..options import Keywords, Options
from ..path import Path
from ..report import Report
from ..result import Result, Status, warn_unless_solved
from ..sets import Set
from ..solutions import Solutions
from . import declaring, describing
from .checking.subject import subject_of
from .compiling.compiled import Compiled, Declaration, compile_declaration
from .earlier_formats import REBUILT, migrated
from .expressions.algebra import algebra
from .expressions.naming import Names, current, named, using
from .expressions.terms import Cost
from .expressions.walking import MissingValue, leaves, quoted, vet, walk
from .solving import snapshots
from .solving.attempts import Attempt, best_attempt
from .solving.derivatives import Derivatives
from .solving.equilibrium import EquilibriumCheck
from .solving.outputs import name_variables
from .solving.several import find_solutions
from .solving.sweep import Client, run_sweep
from .solving.tracing import trace_path
from .standard import standard_form


class Problem(Shown, Stored):
    """Find values of the variables with 0 ∈ F + ∂(penalty) + N, N the constraints' normal cone.

    ``operators`` pairs each variable with its part of F: an expression of its shape, a constant,
    or a ``vi.Operator``. An expression means what NumPy would compute, and need not be DCP. The
    constraints must be DCP, and so must the convex ``penalty``. With ``nlp``, a constraint need
    only be smooth.

    >>> x = cp.Variable(2, nonneg=True)
    >>> vi.Problem({x: x - [3, 2]}, [cp.sum(x) <= 3]).solve().x.round(6)
    array([2., 1.])
    """

    _compiled: Compiled | None
    _derivatives: Derivatives | None

    @named
    def __init__(
        self,
        operators: Mapping[Any, Any],
        constraints: Iterable[Any] = (),
        penalty: Any = None,
        nlp: bool = False,
    ) -> None:
        if not isinstance(operators, Mapping) or not operators:
            advice = declaring.advice_on_operators(operators, constraints)
            raise ModelError(f"The first argument must be a dict such as {{x: M @ x + q}}.{advice}")
        variables = declaring.variable_list(operators, "The keys")
        current().listed(variables)
        pairs, operated = declaring.paired(operators)
        if names := declaring.strangers([part for part, _ in operated], variables):
            raise ModelError(
                f"The operator uses {names}, which is not a key. Give it an operator of its own "
                "(0 if it has none), or make it a cp.Parameter."
            )
        labelled = declaring.constraint_list(constraints, "constraints")
        vet(operated + labelled)
        if penalty is not None:
            penalty = declaring.scalar_expression(penalty, "The penalty")
            vet([(penalty, "the penalty")])
            if not penalty.is_convex():
                raise ModelError(f"The penalty {quoted(penalty)} is not convex by the DCP rules.")
        self._declare(
            variables=variables, operators=pairs, constraints=labelled, penalty=penalty, nlp=nlp
        )

    @named
    def solve(self, **options: Unpack[Keywords]) -> Result:
        """Solve from the variables' current values, and set ``.value`` and ``.dual_value``.

        The options are those of ``vi.solve``. ``result.x`` is the value of the only variable, or
        the entries of all declared ones in one flat array.
        """
        settings, self._derivatives = Options.parse(options), None
        attempt = self._attempt(settings)
        result = self._store(attempt)
        self._derivatives = Derivatives(attempt)
        warn_unless_solved(result, wrapped=True)
        return result

    @named
    def sensitivity(self, of: Any, to: Any) -> Any:
        """The derivative of an expression, or of a constraint's dual value, by a parameter.

        It is the total derivative at the last answer, and has the shape ``of.shape + to.shape``.

        >>> x, tax = cp.Variable(), cp.Parameter(value=2.0)
        >>> market = vi.Problem({x: x - 10 + tax})
        >>> result = market.solve()
        >>> print(market.sensitivity(tax * x, tax).round(6))
        6.0
        """
        return self._solved().sensitivity(of, to)

    @named
    def backward(self, expression: Any = None) -> None:
        """Set each parameter's ``.gradient`` to that of a scalar expression.

        Without an expression, it starts from the variables' ``.gradient``, which default to ones.
        """
        if expression is None:
            self._solved().backward()
        elif isinstance(expression, cp.Constraint):
            raise ModelError("backward takes an expression. For a dual value, write vi.dual(...).")
        else:
            self._solved().backward_from(declaring.scalar_expression(expression, "The expression"))

    @named
    def derivative(self) -> None:
        """Set each variable's ``.delta``, from those of the parameters, which default to zeros.

        At a kink it is the one-sided derivative in that direction.
        """
        self._solved().derivative()

    @named
    def explain(self, **options: Unpack[Keywords]) -> str:
        """The sizes, the lifting, the backend and why it was chosen. Solves nothing."""
        settings = Options.parse(options)
        return self._session.explain(self._compile(settings).model(), settings)

    @named
    def check(self) -> Report:
        """What is wrong with the model at its variables' values, and whether F is monotone.

        It serves before and after a solve, and changes nothing.

        >>> price = cp.Variable(2, nonneg=True, name="price", value=[1, 1])
        >>> report = vi.Problem({price: 100 - np.array([100, 120]) / price}).check()
        >>> report.monotone, report.findings[0].kind, report.findings[0].names
        (True, 'residual', ['price[1]'])
        """
        dense_limit = self._compiled.dense_limit if self._compiled else DEFAULT_DENSE_LIMIT
        compiled = self._compile(Options(dense_limit=dense_limit))
        last = self._derivatives.outcome if self._derivatives else None
        self._compiled = None  # until the end, since an interrupt can leave a cache half made
        report = reporting.check(subject_of(compiled, last, self._is_zero_sum()))
        self._compiled = compiled
        return report

    @named
    def standard_form(self) -> tuple[Operator, Set, Vector]:
        """The operator F, the set C and a flat start, at the parameters' present values.

        Any auxiliary unknowns come after the variables' entries.

        >>> x = cp.Variable(2, nonneg=True)
        >>> F, C, x0 = vi.Problem({x: x - [3, 2]}, [cp.sum(x) <= 3]).standard_form()
        >>> F(x0), C.project([3, 2])
        (array([-3., -2.]), array([2., 1.]))
        """
        return standard_form(compile_declaration(self._declaration, DEFAULT_DENSE_LIMIT))

    @named
    def sweep(
        self,
        values: Mapping[Any, Any],
        executor: Executor | Client | None = None,
        **options: Unpack[Keywords],
    ) -> list[Result]:
        """Solve once for each position in the equally long lists of parameter values.

        Without an executor each scenario starts from the last answer. A scenario that raises
        gives a ``stalled`` result that quotes the error. The model itself is left as it was.
        """
        return run_sweep(self, values, executor, Options.parse(options))

    @named
    def solutions(self, limit: int | None = None, **options: Unpack[Keywords]) -> Solutions:
        """A list of distinct certified results, at most ``limit``. The model is left as it was.

        Its ``complete`` is True only with a proof that there are no others: for an affine model
        over a polyhedron, or a monotone one. ``time_limit`` is that of the whole search.

        >>> x = cp.Variable()
        >>> [result.x.round(6).item() for result in vi.Problem({x: x**2 - 4}).solutions()]
        [-2.0, 2.0]
        """
        return find_solutions(self, limit, Options.parse(options))

    @named
    def trace(self, parameter: Any, stop: float, **options: Unpack[Keywords]) -> Path:
        """Follow the answer from a scalar parameter's value to ``stop``, through folds and kinks.

        It returns a list of certified results, with ``values``, ``folds``, ``kinks`` and ``plot``.
        ``time_limit`` is that of the whole path. The model is left as it was.

        >>> x, price = cp.Variable(nonneg=True), cp.Parameter(value=0.0)
        >>> vi.Problem({x: x + 2 - price}).trace(price, 5.0).kinks.round(6)
        array([2.])
        """
        return trace_path(self, parameter, stop, Options.parse(options))

    def __getstate__(self) -> dict[str, Any]:
        """What was written, whose variables and constraints hold the last answer.

        Every expression is listed first, after its arguments, so that no depth is too great.
        """
        state = {name: part for name, part in super().__getstate__().items() if name not in REBUILT}
        return {"_nodes": list(walk(self._roots(), internals.parts))} | state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(migrated(state))
        self._reset()

    def _declare(self, **written: Any) -> None:
        if not isinstance(written["nlp"], bool | np.bool_):
            raise ModelError(f"nlp must be True or False, not {written['nlp']!r}.")
        self._written = written
        roots = self._roots()
        bounds = declaring.bounds_in(roots)
        parameters = leaves(roots + bounds, cp.Parameter)
        declaring.refuse_duals(parameters)
        declaring.check_givens(roots, bounds, written["variables"])
        for parameter in parameters:  # now, so that a pickle knows the results of later solves
            snapshots.mark(parameter)
        self._reset()
        # Compiling now reports mistakes early. These two may be put right before the solve.
        with contextlib.suppress(MissingValue, TooDense):
            self._compiled = compile_declaration(self._declaration, DEFAULT_DENSE_LIMIT)

    def _reset(self) -> None:
        self._session, self._snapshots = Session(), snapshots.Snapshots()
        self._compiled = self._derivatives = None
        self._verdicts = Memo()

    @cached_property
    def _declaration(self) -> Declaration:
        """It is built on first use, since the parts of a pickle may be incomplete until then."""
        with using(self._name_leaves()):
            costs, seen, written = self._costs(), self._seen(), self._written
        return Declaration(
            written["variables"],
            written["operators"],
            costs,
            written["constraints"],
            seen,
            bool(written.get("nlp")),
        )

    @named
    def _name_leaves(self) -> Names:
        roots = self._written["variables"] + self._roots()
        roots += [side for x in self._written["variables"] for side in x.bounds or ()]
        found = leaves((r for r in roots if hasattr(r, "args")), cp.Variable | cp.Parameter)
        current().listed(found, closed=True)
        return current()

    @named
    def _lines(self) -> list[str]:
        self._name_leaves()
        return self._described() + ["with nlp=True"] * bool(self._written.get("nlp"))

    @named
    def _entry_names(self) -> list[str]:
        variables = self._compile(Options()).variables
        return [variables.name(entry) for entry in range(variables.size)]

    def _described(self) -> list[str]:
        written = self._written
        lines = describing.operators(
            "Problem, each variable with its operator", written["operators"]
        )
        if written["penalty"] is not None:
            lines += ["penalty", f"  {algebra(written['penalty'])}"]
        return lines + describing.constraints("subject to", written["constraints"])

    def _seen(self) -> dict[int, Any]:
        return {}

    def _is_zero_sum(self) -> bool:
        return False

    def _costs(self) -> list[Cost]:
        penalty = self._written["penalty"]
        return [] if penalty is None else [Cost([], "the penalty", convex=[penalty])]

    def _roots(self) -> list[Any]:
        written = self._written
        parts = [part for _, part in written["operators"]] + [written["penalty"]]
        parts += [constraint for constraint, _ in written["constraints"]] + written["variables"]
        return [part for part in parts if not isinstance(part, Operator | None)]

    def _solved(self) -> Derivatives:
        if self._derivatives is None:
            raise ModelError("There is no answer to differentiate. Call solve() first.")
        return self._derivatives

    def _forget(self) -> None:
        """Drop the last answer, so that the next solve starts from the variables' values alone."""
        self._session = Session()
        if self._compiled:
            self._compiled.flat = np.full_like(self._compiled.flat, np.nan)

    def _compile(self, options: Options) -> Compiled:
        compiled = self._compiled
        if not (compiled and compiled.dense_limit == options.dense_limit and compiled.is_current()):
            self._compiled = compiled = compile_declaration(self._declaration, options.dense_limit)
        return compiled

    @named
    def _solve(self, options: Options) -> Attempt:
        self._store(attempt := self._attempt(options))
        return attempt

    def _attempt(self, options: Options) -> Attempt:
        """An interrupt can leave any cache half made, so only a run that ends gives them back."""
        compiled, session = self._compile(options), self._session
        self._compiled, self._session = None, Session()
        attempt = best_attempt(compiled, session, options)
        if attempt.result.status is not Status.INTERRUPTED:
            self._compiled, self._session = compiled, session
        return attempt

    def _store(self, attempt: Attempt) -> Result:
        result = self._record(attempt)
        if result.success and (caveat := self._caveat(attempt)):
            result.message += f" {caveat}"
            warnings.warn(result.message, ConvergenceWarning, stacklevel=4)
        return result

    def _record(self, attempt: Attempt) -> Result:
        """Set the variables and the dual values, and give the result its copies."""
        (compiled, kept), result = attempt, attempt.result
        compiled.flat = kept.pair.point[: compiled.variables.size]
        result._marginal = compiled.shaped(kept.marginals)
        for variable in compiled.own:
            block = compiled.variables[variable]
            internals.store(variable, value := block.value(compiled.flat))
            parts = block.value(kept.marginals), np.abs(block.value(kept.error))
            result._keep(variable, value.copy(), *parts)
        name_variables(result, compiled.own, [item for item, _ in self._declaration.constraints])
        snapshots.keep(result, self._snapshots.take(compiled.parameters))
        compiled.save_duals(kept.multipliers)
        for constraint, _ in self._declaration.constraints:
            result._keep(constraint, copy.deepcopy(constraint.dual_value))
        return result

    def _caveat(self, attempt: Attempt) -> str:
        """What a user must know about a solved result, if anything."""
        check = self._verdicts.get(partial(self._check, attempt.compiled), attempt.compiled)
        return check.caveat(attempt) if check else ""

    def _check(self, compiled: Compiled) -> EquilibriumCheck | None:
        """That of a model in which a stationary point need not be an equilibrium."""
        return None
