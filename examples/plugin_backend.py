"""A backend in forty lines: projected gradient steps on the subproblem."""

import numpy as np

import vimodel as vi
from vimodel.backends import Answer, Backend, Solver, to_dense


class ProjectedGradient(Backend):
    name = "gradient"
    kinds = frozenset({"box", "second-order", "PSD"})  # the sets that it serves

    def start(self, structure, work):
        return GradientSolver(structure.region, work)


class GradientSolver(Solver):
    def __init__(self, region, work):
        self.region, self.work = region, work

    def solve(self, subproblem):
        z = subproblem.point
        matrix = to_dense(subproblem.jacobian) + np.eye(z.size) / subproblem.step_size
        # The step contracts if it is the modulus of monotonicity over the squared norm.
        step = np.linalg.eigvalsh(matrix + matrix.T)[0] / 2 / np.linalg.norm(matrix, 2) ** 2
        for _ in range(10_000):
            self.work.tick()  # counts the iteration, and enforces the time limit
            outside = z - step * subproblem.operator(z)
            z = self.region.project(outside)
            normal = (outside - z) / step  # what a projection removes is normal to the set
            if subproblem.accepts(z, subproblem.error(z, normal)):
                return Answer(z, normal)
        return Answer(z, normal, accurate=False)  # the method will try a smaller step size


if __name__ == "__main__":
    print(vi.backends.check_conformance(ProjectedGradient(), step_sizes=[1e-3, 1]), "checks pass")
    vi.backends.register(ProjectedGradient())
    operator = vi.Affine([[2, 1], [-1, 2]], [-1, 1])
    print(vi.solve(operator, [0, 0], over=vi.sets.Orthant(), backend="gradient"))
