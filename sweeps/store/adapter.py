"""Let Zarr read a place, and write to it under a run's permit."""

from asyncio import to_thread
from collections.abc import AsyncIterator, Iterable

from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype

from sweeps.store.places import Place


class PlaceStore(Store):
    supports_writes = supports_deletes = supports_listing = True

    def __init__(self, place: Place, *, read_only: bool, permit: str | None = None) -> None:
        super().__init__(read_only=read_only)
        self._place, self._permit = place, permit

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PlaceStore) and str(self) == str(other)

    def __str__(self) -> str:
        return self._place.url

    def with_read_only(self, read_only: bool = False) -> "PlaceStore":
        return PlaceStore(self._place, read_only=read_only, permit=self._permit)

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        data = await to_thread(self._place.read, key)
        return None if data is None else prototype.buffer.from_bytes(data[_part(byte_range)])

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, part) for key, part in key_ranges]

    async def exists(self, key: str) -> bool:
        return await to_thread(self._place.read, key) is not None

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()
        await to_thread(self._place.write, key, value.to_bytes(), self._permit)

    async def delete(self, key: str) -> None:
        self._check_writable()
        await to_thread(self._place.delete, key, self._permit)

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        async for name in self.list_dir(prefix):
            key = f"{prefix.rstrip('/')}/{name}".lstrip("/")
            below = [deeper async for deeper in self.list_prefix(key)]
            for found in below or ([key] if await self.exists(key) else []):
                yield found

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in await to_thread(self._place.names, prefix):
            yield name


def _part(request: ByteRequest | None) -> slice:
    if request is None:
        return slice(None)
    if isinstance(request, RangeByteRequest):
        return slice(request.start, request.end)
    if isinstance(request, OffsetByteRequest):
        return slice(request.offset, None)
    return slice(-request.suffix, None)
