"""Builds the manual as a site in ``build/site``. Any warning, such as a broken link, is an error.

The pages are the repository's own Markdown. The lessons are run for their output and pictures.
"""

import contextlib
import importlib
import inspect
import io
import re
import shutil
import sys
from pathlib import Path

import matplotlib
from sphinx.cmd.build import main

ROOT = Path(__file__).parents[2]
SOURCE, SITE = ROOT / "build" / "site-source", ROOT / "build" / "site"
MODULES = ["", ".sets", ".methods", ".backends", ".plot", ".pyomo", ".torch", ".jax"]
CONTENTS = {
    "Begin": ["docs/start", "docs/choosing", "examples/README"],
    "Model": ["docs/modeling", "docs/games", "docs/sets", "docs/from-path", "docs/debugging"],
    "Use an answer": [
        "docs/statuses",
        "docs/derivatives",
        "docs/several",
        "docs/leaders",
        "docs/layers",
    ],
    "Teach": ["docs/classical"],
    "Look up": [
        "docs/api",
        "reference",
        "docs/findings",
        "docs/accuracy",
        "docs/backends",
        "docs/method",
        "docs/benchmarks",
    ],
    "Contribute": ["docs/architecture"],
}


def contents(pages: list[str], caption: str = "") -> str:
    """A part of the side bar."""
    options = ":hidden:\n" + f":caption: {caption}\n" * bool(caption)
    return f"\n```{{toctree}}\n{options}\n" + "\n".join(pages) + "\n```\n"


def lesson(script: Path) -> str:
    """A lesson's cells as Markdown, each with what it prints and draws."""
    parts, names = [], {"__name__": "__main__"}
    for cell in script.read_text(encoding="utf-8").split("# %%")[1:]:
        kind, _, body = cell.partition("\n")
        if "markdown" in kind:
            parts.append(re.sub(r"(?m)^# ?", "", body))
            continue
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(body, script, "exec"), names)
        output = re.sub(r"(?m)^saved (\S+)\n", "", printed.getvalue())
        parts.append(f"```python\n{body.strip()}\n```")
        parts += [f"```text\n{output}```"] * bool(output)
        pictures = re.findall(r"(?m)^saved (\S+)", printed.getvalue())
        parts += [f"![The picture that this code draws.]({path})" for path in pictures]
    return "\n\n".join(parts) + f"\n\n{{download}}`The whole script <{script.name}>`\n"


def reference() -> str:
    """Every public class and function, from its docstring."""
    lines = ["Reference", "=========", "", "The examples assume these imports::", ""]
    lines += ["    import cvxpy as cp", "    import numpy as np", "    import vimodel as vi", ""]
    for name in (f"vimodel{part}" for part in MODULES):
        module = importlib.import_module(name)
        lines += [name, "-" * len(name), ""]
        for member in module.__all__:
            if inspect.isclass(found := getattr(module, member)):
                lines += [f".. autoclass:: {name}.{member}", "   :members:", ""]
            elif callable(found):
                lines += [f".. autofunction:: {name}.{member}", ""]
    return "\n".join(lines)


def stage() -> None:
    """Lay the pages out as in the repository, so that their links hold."""
    shutil.rmtree(SOURCE, ignore_errors=True)
    for folder in ("docs", "examples", "benchmarks"):
        skipped = shutil.ignore_patterns("__pycache__", "site", "pictures", "data", "results")
        shutil.copytree(ROOT / folder, SOURCE / folder, ignore=skipped)
    shutil.copy(ROOT / "README.md", SOURCE)
    for page in SOURCE.rglob("*.md"):
        text = re.sub(r"(\b\d\d_\w+)\.py\)", r"\1.md)", page.read_text(encoding="utf-8"))
        page.write_text(text, encoding="utf-8")
    sys.path.insert(0, str(SOURCE / "examples"))
    scripts = sorted(SOURCE.glob("examples/[0-9]*.py"))
    for script in scripts:
        script.with_suffix(".md").write_text(lesson(script), encoding="utf-8")
    (SOURCE / "reference.rst").write_text(reference(), encoding="utf-8")
    bars = {
        "README.md": "".join(contents(pages, caption) for caption, pages in CONTENTS.items()),
        "examples/README.md": contents([script.stem for script in scripts]),
    }
    for name, bar in bars.items():
        with (SOURCE / name).open("a", encoding="utf-8") as page:
            page.write(bar)


if __name__ == "__main__":
    matplotlib.use("Agg")
    matplotlib.rcParams["figure.max_open_warning"] = 0
    stage()
    shutil.rmtree(SITE, ignore_errors=True)
    if failed := main(["-q", "-W", "-c", str(Path(__file__).parent), str(SOURCE), str(SITE)]):
        sys.exit(failed)
    shutil.copy(SITE / "README.html", SITE / "index.html")
    print(f"Open {(SITE / 'index.html').relative_to(ROOT)}")
