import pytest

from torchvarma.data import read_series


@pytest.fixture
def read(tmp_path):
    """Writes text or bytes to a file, and reads that."""

    def call(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_series(path, **options)

    return call
