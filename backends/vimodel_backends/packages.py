"""Which optional packages are there."""

import importlib.util


def is_installed(package: str) -> bool:
    """Whether an optional package is there. It is not imported."""
    try:
        return importlib.util.find_spec(package) is not None
    except (ImportError, ValueError):
        return False
