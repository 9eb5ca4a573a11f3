"""Conic programs of CBLIB and SDPLIB, read into CVXPY: minimise cᵀx with A x + b in cones."""

import gzip
import itertools
import json
import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from problems import DATA


@dataclass
class ConicProgram:
    """``cones`` has the kind, the dimension and the first row of each cone."""

    name: str
    cost: np.ndarray
    matrix: sp.csr_array
    offset: np.ndarray
    cones: list[tuple[object, int, int]]
    objective: float = np.nan

    @property
    def symmetric(self) -> bool:
        """Whether it has no exponential or power cones."""
        return not any(kind == "EXP" or isinstance(kind, float) for kind, _, _ in self.cones)

    def model(self) -> tuple[cp.Variable, list[cp.Constraint]]:
        """A new variable and its constraints, with like cones in one batch."""
        x, batches = cp.Variable(self.cost.size), defaultdict(list)
        for kind, size, first in self.cones:
            if kind in ("L+", "L-", "L="):
                batches[kind, 1] += range(first, first + size)
            elif kind != "F":
                batches[kind, size].append(first)

        def rows(firsts: list[int], entries: object) -> cp.Expression:
            chosen = np.add.outer(firsts, entries)
            flat = self.matrix[chosen.ravel()] @ x + self.offset[chosen.ravel()]
            return flat if chosen.ndim == 1 else cp.reshape(flat, chosen.shape, order="C")

        constraints = []
        for (kind, size), firsts in batches.items():
            head = rows(firsts, 0)
            if kind in ("L+", "L-", "L="):
                constraints.append(
                    head == 0 if kind == "L=" else head <= 0 if kind == "L-" else head >= 0
                )
            elif kind == "PSD":
                square = np.arange(size).reshape(int(size**0.5), -1)
                constraints += [rows(first, square) >> 0 for first in firsts]
            elif kind == "Q":
                constraints.append(cp.SOC(head, rows(firsts, np.arange(1, size)), axis=1))
            elif kind == "QR":  # 2 u v ≥ ‖w‖²
                other, rest = rows(firsts, 1), np.sqrt(2) * rows(firsts, np.arange(2, size))
                constraints.append(
                    cp.SOC(head + other, cp.hstack([(head - other)[:, None], rest]), 1)
                )
            elif kind == "EXP":  # the format lists the entries in the reverse of CVXPY's order
                constraints.append(cp.ExpCone(rows(firsts, 2), rows(firsts, 1), head))
            else:
                constraints.append(cp.PowCone3D(head, rows(firsts, 1), rows(firsts, 2), kind))
        return x, constraints

    def error(self, x: np.ndarray) -> float:
        """The relative error in the objective."""
        return abs(self.cost @ x - self.objective) / (1 + abs(self.objective))


def read_cbf(path: Path) -> ConicProgram:
    """A file in the Conic Benchmark Format, without matrix variables."""
    sections, lines = {}, []
    for line in gzip.decompress(path.read_bytes()).decode().splitlines():
        if re.fullmatch(r"[A-Z*]{3,}", line.strip()) and line.strip() not in ("MIN", "MAX"):
            lines = sections[line.strip()] = []
        elif line.strip() and not line.startswith("#"):
            lines.append(line.split())
    weights = np.array([row[0] for row in sections.get("POWCONES", [0])[1:]], float).reshape(-1, 3)
    columns, height = (int(sections[key][0][0]) for key in ("VAR", "CON"))

    def dense(key: str, size: int) -> np.ndarray:
        vector = np.zeros(size)
        for place, value in sections[key][1:]:
            vector[int(place)] += float(value)
        return vector

    row, column, value = np.array(sections["ACOORD"][1:], float).T
    matrix = sp.coo_array((value, (row.astype(int), column.astype(int))), (height, columns))
    cones, first = [], 0
    for kind, size in sections["VAR"][1:] + sections["CON"][1:]:
        if power := re.match(r"@(\d+):POW", kind):
            _, left, right = weights[int(power[1])]
            kind = float(left / (left + right))
        cones.append((kind, int(size), first))
        first += int(size)
    stacked = sp.vstack([sp.eye_array(columns), matrix], "csr")
    offset = np.append(np.zeros(columns), dense("BCOORD", height))
    return ConicProgram(path.name, dense("OBJACOORD", columns), stacked, offset, cones)


def read_sdpa(path: Path) -> ConicProgram:
    """A file in SDPA's sparse format: Σ xₖ Fₖ − F₀ ⪰ 0, where a negative side is a diagonal."""
    text = re.sub(r'^["*].*|[,(){}]', " ", path.read_text(encoding="utf-8"), flags=re.MULTILINE)
    lines = [line.split() for line in text.splitlines() if line.strip()]
    sides = np.array(lines[2][: int(lines[1][0])], int)
    sizes = np.where(sides > 0, sides**2, -sides)
    firsts = np.array([0, *itertools.accumulate(sizes)])
    entries = {}
    for matrix, block, i, j, value in lines[4:]:
        block, i, j = int(block) - 1, int(i) - 1, int(j) - 1
        for row, column in ((i, j), (j, i)):
            place = row * max(sides[block], 0) + column
            entries[firsts[block] + place, int(matrix)] = float(value)
    shape = firsts[-1], int(lines[0][0]) + 1
    whole = sp.csr_array((list(entries.values()), tuple(zip(*entries, strict=True))), shape)
    kinds = np.where(sides > 1, "PSD", "L+").tolist()
    cones = list(zip(kinds, sizes.tolist(), firsts.tolist(), strict=False))
    offset = -whole[:, [0]].toarray().ravel()
    return ConicProgram(path.name, np.array(lines[3], float), whole[:, 1:], offset, cones)


def conic_programs() -> list[ConicProgram]:
    """The programs that the data folder holds, with their known optimal values."""
    folder, programs = DATA / "conic", []
    for name, value in json.loads((folder / "objectives.json").read_text(encoding="utf-8")).items():
        programs.append((read_cbf if name.endswith(".gz") else read_sdpa)(folder / name))
        programs[-1].objective = value
    return programs
