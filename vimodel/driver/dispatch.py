"""Choosing a backend for a lifted problem, and saying why."""

from collections.abc import Iterator

from vimodel_backends import registry
from vimodel_backends.contract import Backend, Structure
from vimodel_backends.linalg.matrices import Matrix, is_matrix_free

from ..errors import ModelError
from ..options import Options
from ..reduction.lifting import Lifted
from ..reduction.summary import summary


def choose(structure: Structure, named: Backend | None) -> Backend:
    """The named backend, or else the one of highest priority that serves the problem."""
    refusal = named.refusal(structure) if named else None
    if named and refusal is None:
        return named
    if named:
        raise ModelError(
            f"The backend {named.name!r} cannot serve this problem: {refusal}. "
            f"These can: {', '.join(name for name, _ in serving(structure))}."
        )
    return next(serving(structure))[1]


def serving(structure: Structure) -> Iterator[tuple[str, Backend]]:
    """The backends that serve the problem, best first. Tseng's is always among them."""
    ranked = sorted(registry.available().items(), key=lambda item: -item[1].priority)
    return ((name, backend) for name, backend in ranked if backend.refusal(structure) is None)


def reasons(structure: Structure, named: Backend | None) -> list[str]:
    """Lines that say which backend runs and why."""
    chosen = choose(structure, named)
    why = "as requested" if named else "the first in priority that serves this set"
    lines = [f"Backend: {chosen.name}, {why}"]
    for name, backend in registry.available().items():
        if backend.priority > chosen.priority and (refusal := backend.refusal(structure)):
            lines.append(f"  not {name}: {refusal}")
    others = [name for name, _ in serving(structure) if name != chosen.name]
    return lines + [f"  also able: {', '.join(others)}"] * bool(others)


def describe(lifted: Lifted, jacobian: Matrix, options: Options) -> str:
    """The sizes, the lifting, the Jacobian, the method, and the backend with its reasons."""
    lines = [*summary(lifted, jacobian), f"Method: {options.method.name}"]
    structure = Structure(lifted.region, is_matrix_free(jacobian))
    lines += reasons(structure, options.backend)
    if how := choose(structure, options.backend)._linear_algebra(structure, jacobian):
        lines.append(f"Linear systems: {how}")
    return "\n".join(lines)
