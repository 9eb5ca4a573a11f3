"""Contact, circuits and chemistry, in SI units."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from numpy.random import Generator
from scipy.optimize import nnls

import vimodel as vi

from ..checks import above_obstacle, is_small, near, obeys_coulomb
from ..model import Model, by_functions, by_problem

MICRON = 1e-6


def punch_with_friction(rng: Generator) -> Model:
    """A round punch pressed and dragged with Coulomb friction, in newtons and microns.

    The outer contacts stay open, so that their friction bounds are zero.
    """
    contacts = 12
    place = np.linspace(-1, 1, contacts)
    apart = place[:, None] - place
    direct = rng.uniform(0.01, 0.05) * np.exp(-np.abs(apart) / rng.uniform(0.15, 0.5))
    coupling = rng.uniform(0.05, 0.25) * np.sign(apart) * direct
    depth = rng.uniform(2, 10)
    gap = depth * (rng.uniform(1.2, 3) * place**2 - 1 + rng.normal(0, 0.04, contacts))
    drag, friction = depth * rng.uniform(0.05, 0.4), rng.uniform(0.1, 0.8)

    def motions(normal: object, shear: object) -> tuple:
        opening = direct @ normal + coupling @ shear + gap
        return opening, coupling.T @ normal + direct @ shear + drag

    normal, shear = cp.Variable(contacts, nonneg=True), cp.Variable(contacts)
    opening, slip = motions(normal, shear)
    coulomb = cp.abs(shear) <= friction * vi.given(normal)
    problem = vi.Problem({normal: opening, shear: slip}, [coulomb])

    def is_answer(point: np.ndarray) -> bool:
        forces = point.reshape(2, contacts)
        moved = np.column_stack(motions(*forces))
        return obeys_coulomb(forces.T * direct.max() / depth, moved / depth, friction)

    return Model(by_problem(problem, normal, shear), is_answer)


def membrane_obstacle(rng: Generator) -> Model:
    """A millimetre of membrane pressed onto a rough floor microns below, in metres and pascals."""
    side, tension, pressure = 24, rng.uniform(5, 50), rng.uniform(5e3, 3e4)
    spacing = 1e-3 / (side + 1)
    second = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    stiffness = sp.csr_array(tension / spacing**2 * sp.kronsum(second, second))
    floor = -MICRON * rng.uniform(2, 6) * rng.uniform(0.9, 1.1, side**2)
    load = np.full(side**2, pressure)
    solve = by_functions(vi.Affine(stiffness, load), np.zeros(side**2), vi.sets.Box(floor, np.inf))
    return Model(solve, near(above_obstacle(stiffness, load, floor)), monotone=True)


def hertz_contact(rng: Generator) -> Model:
    """A rough steel ball pressed microns into a flat: pressures in pascals, gaps in metres."""
    side, modulus = 13, 1.15e11
    radius, depth = rng.uniform(0.005, 0.03), MICRON * rng.uniform(1, 10)
    cell = 3 * np.sqrt(radius * depth) / side
    centres = cell * (np.indices((side, side)).reshape(2, -1).T - side // 2)
    distance = np.linalg.norm(centres[:, None] - centres, axis=2)
    np.fill_diagonal(distance, cell / (4 * np.arcsinh(1)))  # Love's value for a square's own load
    compliance = cell**2 / (np.pi * modulus * distance)
    gap = (centres**2).sum(axis=1) / (2 * radius) - depth + rng.normal(0, 0.05 * MICRON, side**2)

    pressure = cp.Variable(side**2, nonneg=True)
    problem = vi.Problem({pressure: compliance @ pressure + gap})

    unit = compliance.max()
    factor = np.linalg.cholesky(compliance / unit)
    truth = nnls(factor.T, -np.linalg.solve(factor, gap / depth))[0] * depth / unit
    return Model(by_problem(problem, pressure), near(truth), monotone=True)


def diode_ladder(rng: Generator) -> Model:
    """Resistors with Shockley diodes to ground, in volts and amperes, from zero with a Jacobian."""
    nodes, thermal_voltage = 10, 0.02585
    source = rng.uniform(3, 24)
    conductance = 1 / rng.choice([100, 470, 1e3, 4.7e3, 1e4, 1e5], nodes)
    saturation = 10 ** rng.uniform(-15, -9, nodes)
    exponent = rng.choice([1, 1, -1], nodes) / (rng.uniform(1, 2, nodes) * thermal_voltage)
    across = np.eye(nodes) - np.eye(nodes, k=-1)
    admittance = across.T * conductance @ across
    injected = source * conductance[0] * np.eye(nodes)[0]

    def current(voltage: np.ndarray) -> np.ndarray:
        diodes = np.sign(exponent) * saturation * np.expm1(exponent * voltage)
        return admittance @ voltage + diodes - injected

    def jacobian(voltage: np.ndarray) -> np.ndarray:
        return admittance + np.diag(np.abs(exponent) * saturation * np.exp(exponent * voltage))

    def is_answer(voltage: np.ndarray) -> bool:
        newton_step = np.linalg.solve(jacobian(voltage), current(voltage))
        return is_small(newton_step, 1.0)

    return Model(by_functions(current, np.zeros(nodes), jac=jacobian), is_answer, monotone=True)


def chemical_equilibrium(rng: Generator) -> Model:
    """The least Gibbs energy of an ideal gas of H, N and O, in moles and joules, with traces.

    The standard potentials are chosen so that the drawn amounts are the equilibrium.
    """
    # The species are H, H2, H2O, N, N2, NH, NO, O, O2 and OH.
    atoms = np.array(
        [
            [1, 2, 2, 0, 0, 1, 0, 0, 0, 1],
            [0, 0, 0, 1, 2, 1, 1, 0, 0, 0],
            [0, 0, 1, 0, 0, 0, 1, 1, 2, 1],
        ]
    )
    log_amounts = np.array([-3, -1, 1, -7, 1.5, -7, -2, -4, -1, -2])
    truth = 10 ** (log_amounts + rng.normal(0, 0.7, log_amounts.size))
    thermal_energy = 8.314 * rng.uniform(1800, 3500)
    element_potentials = rng.uniform(-16, -9, len(atoms))
    standard = thermal_energy * (element_potentials @ atoms - np.log(truth / truth.sum()))

    moles = cp.Variable(truth.size, nonneg=True)
    potential = standard + thermal_energy * cp.log(moles / cp.sum(moles))
    problem = vi.Problem({moles: potential}, [atoms @ moles == atoms @ truth])
    return Model(by_problem(problem, moles), near(truth), monotone=True)


FAMILIES = (
    punch_with_friction,
    membrane_obstacle,
    hertz_contact,
    diode_ladder,
    chemical_equilibrium,
)
