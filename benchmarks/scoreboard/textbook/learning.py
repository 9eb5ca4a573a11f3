"""Fitting models to data whose features have not been standardised."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np
from numpy.random import Generator
from scipy.special import expit

import vimodel as vi

from ..checks import is_complementary, is_small, near
from ..model import Check, Model, by_functions, by_problem


def _customers(rng: Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
    """A constant, age, income and debt in dollars, a year and a flag; and a linear score."""
    features = np.column_stack(
        [
            rng.uniform(18, 85, count),
            rng.lognormal(np.log(55_000), 0.6, count),
            rng.lognormal(np.log(150_000), 0.8, count),
            rng.integers(1995, 2025, count),
            rng.random(count) < 0.3,
        ]
    )
    standardised = (features - features.mean(axis=0)) / features.std(axis=0)
    return np.column_stack([np.ones(count), features]), standardised @ rng.normal(0, 0.4, 5)


def _best_fit(X: np.ndarray, y: np.ndarray, mean: Callable, variance: Callable) -> Check:
    """The check of a generalised linear model's scores, by iteratively reweighted least squares."""
    basis = np.linalg.qr(X)[0]
    scores = np.full(y.size, np.log(y.mean()))
    for _ in range(50):
        fitted = mean(scores)
        scores += basis @ np.linalg.solve(basis.T * variance(fitted) @ basis, (y - fitted) @ basis)
    is_near = near(scores)
    return lambda coefficients: is_near(X @ coefficients)


def logistic_regression(rng: Generator) -> Model:
    """Logistic regression of defaults on years and dollars, from zero with a Jacobian."""
    X, score = _customers(rng, 500)
    defaulted = (rng.random(score.size) < expit(score - 1)).astype(float)

    def gradient(coefficients: np.ndarray) -> np.ndarray:
        return X.T @ (expit(X @ coefficients) - defaulted)

    def hessian(coefficients: np.ndarray) -> np.ndarray:
        chance = expit(X @ coefficients)
        return X.T * (chance * (1 - chance)) @ X

    solve = by_functions(gradient, np.zeros(X.shape[1]), jac=hessian)
    return Model(solve, _best_fit(X, defaulted, expit, lambda p: p * (1 - p)), monotone=True)


def poisson_regression(rng: Generator) -> Model:
    """Poisson regression of visits on years and dollars, from zero with no Jacobian."""
    X, score = _customers(rng, 400)
    visits = rng.poisson(np.exp(2 + score / 2))

    def gradient(coefficients: np.ndarray) -> np.ndarray:
        return X.T @ (np.exp(X @ coefficients) - visits)

    solve = by_functions(gradient, np.zeros(X.shape[1]))
    return Model(solve, _best_fit(X, visits, np.exp, lambda rate: rate), monotone=True)


def lasso(rng: Generator) -> Model:
    """The lasso for yearly spending in dollars, on years and dollars, with a free intercept."""
    X, score = _customers(rng, 200)
    spending = 2e4 + 5e3 * score + rng.normal(0, 3e3, score.size)
    weight = rng.uniform(200, 1500) * X.std(axis=0)
    fit = cp.Variable(X.shape[1])
    gradient = X.T @ (X @ fit - spending) / len(X)
    problem = vi.Problem({fit: gradient}, penalty=cp.norm1(cp.multiply(weight, fit)))

    # Coordinate descent, on centred features so that the intercept drops out.
    centred = X - X.mean(axis=0)
    gram, moment = centred.T @ centred / len(X), centred.T @ spending / len(X)
    truth = np.zeros(X.shape[1])
    for _ in range(100):
        for j in range(1, truth.size):
            pull = moment[j] - gram[j] @ truth + gram[j, j] * truth[j]
            truth[j] = (pull - np.clip(pull, -weight[j], weight[j])) / gram[j, j]
    truth[0] = np.mean(spending - X @ truth)
    is_near = near(X @ truth)
    return Model(by_problem(problem, fit), lambda point: is_near(X @ point), monotone=True)


def svm_dual(rng: Generator) -> Model:
    """The dual of a linear support vector machine, on centimetres, kilograms and years."""
    count, penalty = 100, 10 ** rng.uniform(-1, 1.5)
    label = rng.choice([-1.0, 1.0], count)
    people = rng.normal([170, 75, 45], [7, 11, 15], (count, 3)) + np.outer(label, [6, 7, 1])
    signed = label[:, None] * people
    kernel = signed @ signed.T

    weight = cp.Variable(count, bounds=[0, penalty])
    balance = label @ weight == 0
    problem = vi.Problem({weight: kernel @ weight - 1}, [balance])

    def is_answer(point: np.ndarray) -> bool:
        weights, bias = point[:-1], point[-1]
        margin = kernel @ weights + bias * label - 1
        is_best = is_complementary(weights, margin, penalty, max(abs(bias), 1), upper=penalty)
        return is_best and is_small(label @ weights, penalty)

    return Model(by_problem(problem, weight, balance), is_answer, monotone=True)


FAMILIES = (logistic_regression, poisson_regression, lasso, svm_dual)
