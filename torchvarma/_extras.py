"""The error for a missing optional package."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def needs_extra(extra: str, feature: str, otherwise: str = "") -> Iterator[None]:
    """Around the import of what the extra installs."""
    try:
        yield
    except ImportError as error:
        raise ImportError(
            f'{feature} needs the extra `{extra}`: pip install ".[{extra}]" in a clone. '
            f"{otherwise}".strip()
        ) from error
