"""The studies that ship with the package."""

import os
import tomllib
from difflib import get_close_matches
from pathlib import Path

from sweeps.errors import SweepError


def builtin_files() -> dict[str, Path]:
    package = Path(__file__).resolve().parents[1]
    checkout = package.parent / "workflows"
    # In site-packages, a folder of that name would belong to some other distribution.
    in_checkout = checkout.is_dir() and (package.parent / "pyproject.toml").is_file()
    folder = checkout if in_checkout else package / "_workflows"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def builtin_hint(name: str) -> str:
    names = list(builtin_files())
    nearest = get_close_matches(name.lower(), names, n=1)
    return f"Did you mean {nearest[0]}?" if nearest else f"Built-in studies: {', '.join(names)}."


def list_studies() -> dict[str, str]:
    """The description of each built-in study, by name."""
    return {
        name: tomllib.loads(path.read_text(encoding="utf-8")).get("description", "")
        for name, path in builtin_files().items()
    }


def init(name: str, out: str | os.PathLike[str] | None = None) -> Path:
    """Copy a built-in study to the file or folder `out` (here, by default), replacing nothing."""
    source = builtin_files().get(name)
    if source is None:
        raise SweepError(f"There is no built-in study {name!r}. {builtin_hint(name)}")
    target = Path(out or ".").expanduser()
    if target.is_dir() or str(out).endswith(("/", os.sep)):
        target /= source.name
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        with target.open("xb") as file:
            file.write(source.read_bytes())
    except FileExistsError:
        raise SweepError(f"{target} exists already. Choose another file with --out.") from None
    return target
