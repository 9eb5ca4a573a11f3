"""Problems whose truth is known, rewritten in ways that must not change the verdict."""

from .trials import Trial, table, trial

__all__ = ["Trial", "table", "trial"]
