"""Finds a recipe's inputs, and makes sure that no output can take the place of one."""

from contextlib import suppress
from pathlib import Path

from xneon._errors import InputError
from xneon._toml_files import comparable
from xneon.batch._manifest import Manifest
from xneon.batch.recipe._paths import matches
from xneon.io._archive import is_hidden
from xneon.io._formats import input_files, is_folder
from xneon.io._output_folder import MANIFEST

SUFFIXES = {"netcdf": ".nc", "zarr": ".zarr"}


def find_inputs(
    patterns: object, folder: Path, output: Path, suffix: str, own: list[Path]
) -> dict[str, Path]:
    """Each input by its name: a file's stem, or a folder's whole name.

    The recipe's `own` files are none, whatever a pattern matches.
    """
    if output.exists() and not output.is_dir():
        raise InputError(f"output must be a folder, but {output} is a file. Choose another name.")
    # A pattern such as **/*.nc also matches what the last run wrote.
    written = [MANIFEST, *(n + end for n in Manifest.earlier(output) for end in SUFFIXES.values())]
    ours = {path.resolve() for path in (output, *own, *(output / n for n in written))}
    paths: dict[Path, None] = {}
    for pattern in patterns if isinstance(patterns, list) and patterns else [patterns]:
        found = matches(pattern, folder, "inputs")
        wanted = [p for p in found if not is_hidden(p.name) and not _is_among(p, ours, output)]
        paths |= dict.fromkeys(wanted or found)

    inputs: dict[str, Path] = {}
    seen: dict[str, Path] = {}
    for path in paths:
        name = path.resolve().name if path.name in ("", "..") else path.name
        name = name if is_folder(path) else Path(name).stem
        # Some file systems take names that differ only in case for one.
        if (other := seen.setdefault(comparable(name), path)) != path:
            raise InputError(
                f"{other} and {path} have the same stem, so both would be written to "
                f"{name}{suffix}. Rename one, or narrow inputs."
            )
        inputs[name] = path
    _refuse_overwriting(inputs, output, suffix)
    return inputs


def _is_among(path: Path, ours: set[Path], output: Path) -> bool:
    """A Zarr output has files within it."""
    path = path.resolve()
    return path in ours or any(p in ours and p != output.resolve() for p in path.parents)


def _refuse_overwriting(inputs: dict[str, Path], output: Path, suffix: str) -> None:
    targets = {_identity(output / f"{name}{suffix}"): name for name in inputs}
    # By identity, since on macOS a resolved path keeps the letter case that it was written in.
    around_output = set(map(_identity, (output.resolve(), *output.resolve().parents)))
    for path in inputs.values():
        if path.is_dir() and _identity(path) in around_output:
            raise InputError(
                f"The output folder {output} is within the input {path}, so outputs would "
                "overwrite or join its files. Choose a folder outside it."
            )
        for file in (path, *input_files([path])):
            if (name := targets.get(_identity(file))) is not None:
                raise InputError(
                    f"The output {output / name}{suffix} would overwrite the input {file}. "
                    "Choose another output folder."
                )


def _identity(path: Path) -> object:
    """The same for all the names and links of a file."""
    with suppress(OSError):
        status = path.stat()
        if status.st_ino:
            return status.st_dev, status.st_ino
    return path.resolve()
