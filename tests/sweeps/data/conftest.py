import pytest

from sweeps.data import ReadOptions, read_data


@pytest.fixture
def read(tmp_path):
    """Save text or bytes as data.csv and read it."""

    def save_and_read(content, channels=None, model_inputs=None, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_data(path, ReadOptions(**options), channels=channels, inputs=model_inputs)

    return save_and_read
