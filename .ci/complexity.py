"""Fails if a function in the given folders has too high a cyclomatic complexity, by radon."""

import sys
from collections.abc import Iterator
from pathlib import Path

from radon.complexity import add_inner_blocks, cc_visit
from radon.visitors import Function

LIMIT = 12


def offenders(folder: Path) -> Iterator[str]:
    for path in sorted(folder.rglob("*.py")):
        for block in add_inner_blocks(cc_visit(path.read_text(encoding="utf-8"))):
            if isinstance(block, Function) and block.complexity > LIMIT:
                yield f"{path}:{block.lineno}: {block.name} has {block.complexity}, over {LIMIT}"


if __name__ == "__main__":
    found = [line for folder in sys.argv[1:] for line in offenders(Path(folder))]
    sys.exit("\n".join(found) or 0)
