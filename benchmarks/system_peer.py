"""Runs Siconos or PETSc, which Debian builds for the system's Python, on a saved problem.

    /usr/bin/python3 system_peer.py SOLVER PROBLEM.npz ANSWER.npz

Only building the model and solving it are timed.
"""

import sys
import time

import numpy as np


def siconos(name: str, data: dict) -> tuple:
    import siconos.numerics as sn

    started = time.perf_counter()
    problem = sn.LCP(data["M"], data["q"])
    options = sn.SolverOptions(getattr(sn, f"SICONOS_LCP_{name}"))
    options.dparam[sn.SICONOS_DPARAM_TOL] = 1e-8
    options.iparam[sn.SICONOS_IPARAM_MAX_ITER] = 100_000 if name == "LEMKE" else 1000
    x, slack = np.zeros((2, data["q"].size))
    sn.linearComplementarity_driver(problem, x, slack, options)
    return x, time.perf_counter() - started


def petsc(name: str, data: dict) -> tuple:
    from petsc4py import PETSc

    started = time.perf_counter()
    size, pattern = data["q"].size, (data["indptr"], data["indices"], data["data"])
    matrix = PETSc.Mat().createAIJ((size, size), csr=pattern)
    jacobian, (x, residual) = matrix.copy(), matrix.createVecs()
    offset, lower, upper = (
        PETSc.Vec().createWithArray(array)
        for array in (data["q"], data["lower"], np.full(size, PETSc.INFINITY))
    )
    solver = PETSc.SNES().create()
    # GAMG cannot follow the changing size of the reduced-space method.
    solver.setType("vinewtonssls" if name == "gamg" else "vinewtonrsls")
    solver.setFunction(lambda _, point, out: matrix.multAdd(point, offset, out), residual)
    solver.setJacobian(lambda _, point, out, __: matrix.copy(out), jacobian)
    solver.setVariableBounds(lower, upper)
    solver.getKSP().setType("preonly" if name == "lu" else "gmres")
    solver.getKSP().getPC().setType(name)
    solver.getKSP().setTolerances(rtol=1e-3)
    solver.setTolerances(rtol=0, atol=1e-8, stol=0, max_it=500)
    x.set(0)
    solver.solve(None, x)
    return x.getArray(), time.perf_counter() - started


if __name__ == "__main__":
    library, solver_name = sys.argv[1].split(":")
    run = {"siconos": siconos, "petsc": petsc}[library]
    answer, seconds = run(solver_name, dict(np.load(sys.argv[2])))
    np.savez(sys.argv[3], x=answer, seconds=seconds)
