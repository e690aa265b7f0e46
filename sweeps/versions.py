"""The versions that decide whether two machines compute and store the same thing."""

import functools
import platform
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version

NUMERICAL = ("sysid-sweeps", "numpy", "scipy", "llvmlite")
PACKAGES = (*NUMERICAL, "dask", "distributed", "pydantic", "xarray", "zarr")


@functools.cache
def installed_versions() -> dict[str, str]:
    found = {"python": minor(platform.python_version())}
    for package in PACKAGES:
        with suppress(PackageNotFoundError):
            found[package] = version(package)
    return found


def minor(python_version: str) -> str:
    return ".".join(python_version.split(".")[:2])
