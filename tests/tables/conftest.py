import pytest

from foreband.tables import ReadOptions, read_table


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as a file, with options given as keywords."""

    def read(content, **options):
        path = tmp_path / "sample.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, ReadOptions(**options))

    return read
