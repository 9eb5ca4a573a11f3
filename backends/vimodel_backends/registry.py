"""The backends known by name: built in, registered, or installed as plug-ins."""

import functools
import warnings

from .contract import Backend
from .convex import Cvxpy, has_ecos
from .errors import ModelError
from .interior import Interior
from .linear import Linear
from .tseng import Tseng

ENTRY_POINT_GROUP = "vimodel.backends"

_BUILT_IN = {
    backend.name: backend
    for backend in (
        Linear(),
        Interior(),
        Cvxpy(),
        *map(Cvxpy, ("CLARABEL", "ECOS", "OSQP", "SCS")),
        Tseng(),
    )
}
_has_ecos = functools.cache(has_ecos)
_registered: dict[str, Backend] = {}


def register(backend: Backend) -> None:
    """Make a backend available under its ``name``, and a candidate for ``"auto"``.

    >>> class Mine(vi.backends.Interior):
    ...     name, priority = "mine", 0.0
    >>> vi.backends.register(Mine())  # doctest: +SKIP
    """
    if not isinstance(backend, Backend):
        raise ModelError(f"register needs an instance of a Backend subclass, not {backend!r}.")
    if backend.name in ("auto", Backend.name, *_BUILT_IN):
        raise ModelError(f"A plug-in needs a name of its own; {backend.name!r} is taken.")
    _registered[backend.name] = backend


def available() -> dict[str, Backend]:
    """Every backend that has a name and is installed.

    >>> "interior" in vi.backends.available()
    True
    """
    present = {
        name: backend for name, backend in _BUILT_IN.items() if name != "ecos" or _has_ecos()
    }
    return _installed() | _registered | present


def find(name: str) -> Backend:
    """The backend with this name. The name of any solver that CVXPY has counts too."""
    backends = available() | _BUILT_IN
    if backend := backends.get(name) or backends.get(name.lower()):
        return backend
    import cvxpy as cp

    if name.upper() in cp.installed_solvers():
        return Cvxpy(name.upper())
    raise ModelError(
        f"Unknown backend {name!r}. Choose from auto, {', '.join(available())}, "
        "or another solver that CVXPY has."
    )


@functools.cache
def _installed() -> dict[str, Backend]:
    from importlib.metadata import entry_points

    backends = {}
    for entry in entry_points(group=ENTRY_POINT_GROUP):
        try:
            loaded = entry.load()
            backend = loaded() if isinstance(loaded, type) else loaded
            if not isinstance(backend, Backend):
                raise TypeError(f"{entry.value} is not a Backend")
        except Exception as error:  # a broken plug-in must not disable the other backends
            warnings.warn(f"The backend plug-in {entry.name!r} failed: {error!r}", stacklevel=2)
        else:
            backends[entry.name] = backend
    return backends
