"""A progress bar that appears once work has turned out to be long."""

import sys
import time
from typing import Any, TextIO

_DELAY = 2.0


def is_watched(stream: TextIO | None) -> bool:
    """Whether a stream is a terminal or a notebook's. In a log, a bar is only noise."""
    if type(stream).__module__.startswith(("ipykernel", "google.colab", "marimo")):
        return True
    return stream is not None and hasattr(stream, "isatty") and stream.isatty()


class Progress:
    def __init__(self, description: str, enabled: bool, total: int | None = None) -> None:
        self._options = {"desc": description, "total": total, "unit": " steps", "leave": False}
        self._enabled = enabled and is_watched(sys.stderr)
        self._count = 0
        self._since: float | None = None
        self._bar: Any = None

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def step(self, note: str = "") -> None:
        self._count += 1
        if self._bar is not None:
            self._bar.set_postfix_str(note, refresh=False)
            self._bar.update()
        elif self._since is None:  # the clock starts after the first step, which may compile
            self._since = time.monotonic()
        elif self._enabled and time.monotonic() - self._since > _DELAY:
            from tqdm import tqdm

            self._bar = tqdm(initial=self._count, **self._options)
