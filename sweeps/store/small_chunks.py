"""Read a folder's small chunks without Zarr's event loop.

Zarr spends about 0.3 ms on each chunk, whatever its size, and a map needs a few small chunks from
every block of the sweep. Arrays that are not encoded as `creation.py` does it are left to Zarr.
"""

from itertools import product
from math import prod
from typing import Any

import numcodecs
import numpy as np
import xarray as xr
import zarr
from xarray.backends import BackendArray
from xarray.core import indexing

from sweeps.errors import SweepError
from sweeps.store.format import stored_arrays
from sweeps.store.places import Folder

_LARGEST_CHUNK_BYTES = 32_000
_CODECS = ["bytes", "blosc", "crc32c"]
_FLAT_KEYS = {"name": "default", "configuration": {"separator": "."}}


def read_directly(tree: xr.DataTree, root: zarr.Group, folder: Folder) -> None:
    """Swap the reader behind the lazy variables of a freshly opened tree. They stay lazy."""
    arrays = stored_arrays(root)
    for node in tree.subtree:
        for name in node.data_vars:
            path, variable = f"{node.path}/{name}".lstrip("/"), node.variables[name]
            if path in arrays and _is_plain_and_small(arrays[path]):
                direct = _SmallChunks(folder, path, arrays[path], variable.shape)
                lazy: Any = indexing.LazilyIndexedArray(direct)
                variable.data = indexing.CopyOnWriteArray(lazy)


def _is_plain_and_small(array: zarr.Array) -> bool:
    metadata: dict[str, Any] = array.metadata.to_dict()
    codecs = metadata["codecs"]
    return (
        hasattr(numcodecs, "CRC32C")  # It depends on an optional package.
        and array.dtype.kind in "biuf"
        and [codec["name"] for codec in codecs] == _CODECS
        and codecs[0].get("configuration", {}).get("endian", "little") == "little"
        and metadata["chunk_key_encoding"] == _FLAT_KEYS
        and set(array.attrs) <= {"description"}  # Others may ask xarray to decode the values.
        and prod(array.chunks) * array.dtype.itemsize <= _LARGEST_CHUNK_BYTES
    )


class _SmallChunks(BackendArray):
    def __init__(
        self, folder: Folder, path: str, array: zarr.Array, shape: tuple[int, ...]
    ) -> None:
        self.shape, self.dtype = shape, array.dtype
        self._folder, self._path = folder, path
        self._chunks, self._fill_value = array.chunks, array.fill_value

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        wanted = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        values = np.full([each.size for each in wanted], self._fill_value, self.dtype)
        pieces = [
            _by_chunk(each.ravel(), length, later_axes=len(wanted) - 1 - axis)
            for axis, (each, length) in enumerate(zip(wanted, self._chunks, strict=True))
        ]
        for piece in product(*pieces):
            numbers, inside, outside = zip(*piece, strict=True)
            if (chunk := self._chunk(numbers)) is not None:
                values[outside] = chunk[inside]
        return values.reshape([each.size for each in wanted if each.ndim])

    def _chunk(self, numbers: tuple[int, ...]) -> np.ndarray | None:
        """None if it is not stored, since it holds only the fill value."""
        key = f"{self._path}/c.{'.'.join(map(str, numbers))}"
        if (stored := self._folder.read(key)) is None:
            return None
        try:
            plain = numcodecs.Blosc().decode(numcodecs.CRC32C(location="end").decode(stored))
            return np.frombuffer(plain, self.dtype.newbyteorder("<")).reshape(self._chunks)
        except (RuntimeError, ValueError):
            raise SweepError(
                f"{self._folder.root / key} is damaged. Restore it from a copy, or run the study "
                "into a new store."
            ) from None


def _by_chunk(
    positions: np.ndarray, length: int, later_axes: int
) -> list[tuple[int, np.ndarray, np.ndarray]]:
    """Along one axis: each chunk's number, the positions in it, and their places in the result."""
    numbers, inside = np.divmod(positions, length)
    shape = (-1, *[1] * later_axes)  # As `np.ix_` would give.
    places = {k: np.flatnonzero(numbers == k).reshape(shape) for k in set(numbers.tolist())}
    return [(number, inside[outside], outside) for number, outside in places.items()]
