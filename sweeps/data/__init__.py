"""Read measurements as they were really saved. The rules are in docs/data-files.md."""

from sweeps.data.options import Measurements, ReadOptions
from sweeps.data.reading import read_data

__all__ = ["Measurements", "ReadOptions", "read_data"]
