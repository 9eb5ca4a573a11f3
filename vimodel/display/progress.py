"""A line on a terminal that shows how long work is going."""

import sys
import time

BAR_WIDTH = 30
# Work shows nothing for so many seconds, and is then redrawn at most this often.
QUIET, REDRAW = 1.0, 0.1


def draw_bar(title: str, share: float, text: str, is_last: bool) -> None:
    """Redraw the line, if there is a terminal."""
    if sys.stderr is not None and sys.stderr.isatty():
        bar = "#" * int(BAR_WIDTH * min(max(share, 0.0), 1.0))
        line = f"\r{title} [{bar:<{BAR_WIDTH}}] {text}"
        print(line, end="\n" * is_last, file=sys.stderr, flush=True)


class Bar:
    """For work whose steps are too many, or too quick, to draw each."""

    def __init__(self, title: str) -> None:
        self._title, self._due = title, time.perf_counter() + QUIET
        self._shown: tuple[float, str] | None = None

    def show(self, share: float, text: str) -> None:
        """Take in how far the work is."""
        if time.perf_counter() >= self._due:
            self._due, self._shown = time.perf_counter() + REDRAW, (share, f"{text:<40}")
            draw_bar(self._title, *self._shown, is_last=False)

    def close(self) -> None:
        """End the line, if one was begun."""
        if self._shown:
            draw_bar(self._title, *self._shown, is_last=True)
