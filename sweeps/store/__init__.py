"""The Zarr store of a sweep. docs/store-format.md describes it."""
