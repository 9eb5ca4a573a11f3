"""One slip in a sound model, in random units. The first finding must name the culprit."""

import cvxpy as cp
import numpy as np
import pytest

import vimodel as vi


class Sketch:
    """Scalar variables in random units, with conditions that are met at their values."""

    def __init__(self, rng):
        self.rng, self.variables, self.units, self.conditions, self.fixed = rng, {}, {}, {}, []
        self.money = 10 ** rng.uniform(-4, 6)

    def add(self, name, value, **attributes):
        """The variable in the model's natural unit."""
        self.units[name] = unit = 10 ** self.rng.uniform(-4, 4)
        self.variables[name] = cp.Variable(name=name, value=value / unit, **attributes)
        return unit * self.variables[name]

    def problem(self):
        operators = {
            variable: self.money * self.units[name] * self.conditions[name]
            for name, variable in self.variables.items()
        }
        fixed = [self.variables[name] == self.variables[name].value for name in self.fixed]
        return vi.Problem(operators, fixed)

    def pick(self, prefix):
        names = [name for name in self.variables if name.startswith(prefix)]
        return self.rng.choice([name for name in names if name not in self.fixed])


def economy(rng):
    """Cobb-Douglas households who trade their endowments."""
    goods, homes = rng.integers(3, 7), rng.integers(2, 4)
    sketch, demand = Sketch(rng), rng.uniform(10, 100, (homes, goods))
    owned = rng.random((homes, goods)) + 0.2
    for _ in range(300):
        owned *= demand.sum(axis=1, keepdims=True) / owned.sum(axis=1, keepdims=True)
        owned *= demand.sum(axis=0) / owned.sum(axis=0)
    p = [sketch.add(f"price{g}", 1.0, nonneg=True) for g in range(goods)]
    income = [sketch.add(f"income{h}", demand[h].sum()) for h in range(homes)]
    for g in range(goods):
        spent = sum(demand[h, g] / demand[h].sum() * income[h] for h in range(homes))
        sketch.conditions[f"price{g}"] = owned[:, g].sum() - spent / p[g]
    for h in range(homes):
        sketch.conditions[f"income{h}"] = income[h] - sum(owned[h, g] * p[g] for g in range(goods))
    sketch.fixed = ["price0"]
    return sketch


def regions(rng):
    """Rising supply and falling demand in each region, and congested links along a chain."""
    count, sketch = rng.integers(3, 7), Sketch(rng)
    prices, flows = np.cumsum(rng.uniform(5, 9, count)) + 20, rng.uniform(1, 4, count - 1)
    p = [sketch.add(f"price{r}", prices[r], nonneg=True) for r in range(count)]
    f = [sketch.add(f"flow{k}", flows[k], nonneg=True) for k in range(count - 1)]
    for k, gap in enumerate(np.diff(prices)):
        sketch.conditions[f"flow{k}"] = gap / 2 * (1 + (f[k] / flows[k]) ** 2) + p[k] - p[k + 1]
    for r in range(count):
        used, exports = rng.uniform(10, 50), np.append(flows, 0)[r] - np.append(0, flows)[r]
        supply = (used + exports) * p[r] / prices[r]
        trade = ([0, *f][r]) - ([*f, 0][r])
        sketch.conditions[f"price{r}"] = supply + trade - used * (p[r] / prices[r]) ** -0.6
    return sketch


def wrong_constant(sketch):
    name = sketch.pick("")
    sketch.conditions[name] += sketch.rng.choice([-1, 1]) * 10 ** sketch.rng.uniform(-2, 1)
    return name


def forgotten_start(sketch):
    name = sketch.pick("price")
    sketch.variables[name].value = None
    return name


def written_twice(sketch):
    name = sketch.pick("")
    other = sketch.rng.choice([k for k in sketch.variables if k not in (name, *sketch.fixed)])
    sketch.conditions[name] = sketch.rng.uniform(0.5, 3) * sketch.conditions[other]
    return name


def turned_round(sketch):
    name = sketch.pick("")
    sketch.conditions[name] = -sketch.conditions[name]
    return name


def left_out(sketch):
    first, second = (sketch.conditions[sketch.pick("")] for _ in range(2))
    sketch.add("spare", 1.0)
    sketch.conditions["spare"] = first + second
    return "spare"


def no_numeraire(sketch):
    return sketch.fixed.pop()


def numeraire_is_off(sketch):
    sketch.conditions["price0"] -= sketch.rng.uniform(1, 20)
    return "price0"


SLIPS = [wrong_constant, forgotten_start, written_twice, turned_round, left_out]
CASES = [(model, slip) for model in (economy, regions) for slip in SLIPS]
CASES += [(economy, no_numeraire), (economy, numeraire_is_off)]


def test_the_first_finding_names_the_culprit():
    missed = []
    for seed in range(100):
        model, slip = CASES[seed % len(CASES)]
        sketch = model(np.random.default_rng(seed))
        culprit = slip(sketch)
        findings = sketch.problem().check().findings
        if not (findings and culprit in findings[0].names):
            missed.append((seed, slip.__name__))
    assert len(missed) <= 5, missed


@pytest.mark.parametrize("seed", range(10))
def test_a_sound_model_is_left_in_peace_in_any_units(seed):
    problem = regions(np.random.default_rng(seed)).problem()
    assert (problem.check().findings, problem.check().monotone) == ([], True)
    report = economy(np.random.default_rng(seed)).problem().check()
    assert [finding.kind for finding in report.findings] == ["not_monotone"]
