"""The group "public": the problems in the data folder, which docs/benchmarks.md describes."""

import json
from collections.abc import Callable, Iterator
from functools import cache, partial

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import conic
import problems
import vimodel as vi
from problems import DATA

from . import roads
from .case import Case
from .checks import TOLERANCE, is_complementary, obeys_coulomb
from .model import MAX_ITER, Model, by_functions, by_problem, score

# Subproblem solves for a large problem.
HEAVY_MAX_ITER = 80
# These can be solved in about 20 solves, and a run that misses then gets very slow.
GPP100_MAX_ITER, BARCELONA_MAX_ITER = 30, 40
# The listed optimal values of the conic programs are good to this share of 1 + their size.
CONIC_TOLERANCE = 1e-5
# SDPLIB's value for a program that the folder's list omits. Its set has no interior.
UNLISTED_OBJECTIVES = {"gpp100.dat-s": -44.9435}
# The third file, a pile of rocks, is not known to have an answer.
FRICTION_FILES = ("NESpheres_10_1", "FrictionContactProblem00071")


def cases() -> Iterator[Case]:
    for folder, listing in FOLDERS.items():
        if (DATA / folder).is_dir():
            yield from listing()


def skipped() -> list[str]:
    """Why some cases are missing."""
    absent = [folder for folder in FOLDERS if not (DATA / folder).is_dir()]
    return [f"{DATA / folder} is absent; set VIMODEL_DATA" for folder in absent]


def _case(
    name: str, build: Callable[..., Model], *arguments: object, max_iter: int = HEAVY_MAX_ITER
) -> Case:
    return Case(f"public/{name}", partial(score, build, *arguments, max_iter=max_iter))


def _json(path: str) -> dict:
    return json.loads((DATA / path).read_text(encoding="utf-8"))


def _conic_cases() -> Iterator[Case]:
    for file, objective in (UNLISTED_OBJECTIVES | _json("conic/objectives.json")).items():
        name = file.partition(".")[0]
        max_iter = GPP100_MAX_ITER if name == "gpp100" else HEAVY_MAX_ITER
        yield _case(f"conic/{name}", _conic_program, file, objective, max_iter=max_iter)


def _conic_program(file: str, objective: float) -> Model:
    read = conic.read_cbf if file.endswith(".gz") else conic.read_sdpa
    program = read(DATA / "conic" / file)
    program.objective = objective
    x, constraints = program.model()

    def is_answer(point: np.ndarray) -> bool:
        x.value = point
        violation = max(np.max(constraint.violation()) for constraint in constraints)
        size = 1 + (abs(program.matrix) @ np.abs(point)).max()
        return program.error(point) <= CONIC_TOLERANCE and violation <= TOLERANCE * size

    return Model(by_problem(vi.Problem({x: program.cost}, constraints), x), is_answer, True)


def _quadratic_cases() -> Iterator[Case]:
    for name in _json("maros_meszaros/objectives.json"):
        yield _case(f"maros_meszaros/{name}", _quadratic_program, name, max_iter=MAX_ITER)


@cache
def _quadratic_programs() -> dict[str, problems.QP]:
    return {program.name: program for program in problems.maros_meszaros()}


def _quadratic_program(name: str) -> Model:
    program = _quadratic_programs()[name]
    over = vi.sets.Polyhedron(**program.polyhedron())
    solve = by_functions(vi.Affine(program.P, program.q), np.zeros(program.q.size), over)
    convex = name != "VALUES"  # which is very slightly indefinite
    return Model(solve, lambda x: program.error(x) <= TOLERANCE, monotone=convex)


def _lcp_cases() -> Iterator[Case]:
    for name, data in _json("lcp/problems.json").items():
        yield _case(f"lcp/{name}", _lcp, data, max_iter=MAX_ITER)


def _lcp(data: dict) -> Model:
    M, q = np.array(data["M"], float), np.array(data["q"], float)
    force = np.abs(q).max()
    length = force / np.abs(M).max()

    def is_answer(x: np.ndarray) -> bool:
        return data["feasible"] and is_complementary(x, M @ x + q, length, force)

    solve = by_functions(vi.Affine(M, q), np.zeros(q.size), vi.sets.Orthant())
    endings = () if data["feasible"] else ("no_solution",)
    return Model(solve, is_answer, data["monotone"], endings)


def _friction_cases() -> Iterator[Case]:
    for name in FRICTION_FILES:
        yield _case(f"friction/{name}", _friction, name, max_iter=MAX_ITER)


def _friction(name: str) -> Model:
    """Coulomb contact from Siconos, where the velocity is W force + q."""
    data = np.load(DATA / "friction" / f"{name}.npz")
    q, friction = data["q"], data["mu"]
    W = sp.csr_array((data["data"], data["indices"], data["indptr"]), shape=(q.size, q.size))
    shape = friction.size, int(data["d"])
    force = cp.Variable(shape)
    velocity = cp.reshape(W @ cp.vec(force, order="C") + q, shape, order="C")
    pressing, rubbing = force[:, 0], force[:, 1:]
    is_planar = shape[1] == 2
    magnitude = cp.abs(rubbing[:, 0]) if is_planar else cp.norm(rubbing, axis=1)
    law = [pressing >= 0, magnitude <= cp.multiply(friction, vi.given(pressing))]

    def is_answer(point: np.ndarray) -> bool:
        speed = np.abs(q).max()
        compliance = W.diagonal().reshape(shape).max(axis=1, keepdims=True)
        forces = point.reshape(shape) * compliance / speed
        return obeys_coulomb(forces, (W @ point + q).reshape(shape) / speed, friction)

    return Model(by_problem(vi.Problem({force: velocity}, law), force), is_answer)


def _network_cases() -> Iterator[Case]:
    yield _case("traffic/sioux_falls", roads.sioux_falls)
    for seed in range(3):
        yield _case(f"sioux_falls_with_tolls/{seed}", roads.sioux_falls_with_tolls, seed)
    yield _case("traffic/anaheim_by_routes", roads.anaheim_by_routes)


def _route_cases() -> Iterator[Case]:
    for form in ("expression", "variables"):
        yield _case(
            f"barcelona/totals_as_{form}", roads.barcelona, form, max_iter=BARCELONA_MAX_ITER
        )


FOLDERS = {
    "conic": _conic_cases,
    "routes": _route_cases,
    "tntp": _network_cases,
    "friction": _friction_cases,
    "maros_meszaros": _quadratic_cases,
    "lcp": _lcp_cases,
}
