"""What a front end hands over to be checked."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from vimodel_backends.linalg.matrices import Mask, Matrix, Vector

from ..autodiff.forms import Form
from ..autodiff.graph import Graph, Node
from ..diagnosis.residuals import Misfit
from ..driver.outcome import Outcome
from ..reduction.model import Field, Model


@dataclass(frozen=True)
class Formula:
    """An operator on the user's own variables: a form, plus a constant ``matrix`` times x.

    Unless it ``is_whole``, it leaves out terms that are known to be monotone. ``data`` has the
    values of the graph's data, and ``quote`` the text for the source of a node. ``opaque`` says why
    a part cannot be read, if there is one.
    """

    graph: Graph
    form: Form
    data: dict[Node, Vector] = field(default_factory=dict)
    quote: Callable[[Any], str] | None = None
    matrix: Matrix = None
    opaque: str = ""
    is_whole: bool = True


@dataclass(frozen=True)
class OwnOperator:
    """The operator as the user wrote it, without the unknowns that restating has added.

    It is monotone if one of the ``formulas`` is. A fall of ``field`` disproves that, if it is at
    points where ``is_defined`` holds, and in entries that are ``comparable``. ``sums`` gives the
    magnitudes of what each row adds up.
    """

    formulas: Iterable[Formula]
    field: Field
    sums: Callable[[Vector], Vector]
    comparable: Mask
    is_defined: Callable[[Vector], bool] = lambda x: True


@dataclass(frozen=True)
class Subject:
    """A model whose start is the point to be checked. ``has_value`` marks what the user has set.

    Some row of F or some smooth constraint depends on the entries that are ``read``. The
    ``varying`` rows of F, or the forces of smooth constraints in them, depend on something.
    ``last`` is the outcome of the last solve. Of the rows that the flat model leaves out, the
    ``misfits`` are off, and the ``waived`` ones are off but overruled. ``absent`` are the
    names of the variables that it leaves out.
    """

    model: Model
    operator: OwnOperator
    has_value: Mask
    read: Mask
    varying: Mask
    dense_limit: float
    last: Outcome | None = None
    misfits: list[Misfit] = field(default_factory=list)
    waived: list[Misfit] = field(default_factory=list)
    absent: list[str] = field(default_factory=list)
