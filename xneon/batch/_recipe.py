"""Read a recipe and find its inputs. A faulty recipe is refused before any work is done."""

import hashlib
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path, PurePath
from typing import Any, NamedTuple, TypeAlias

from xneon._errors import InputError, within
from xneon._user_files import (
    Table,
    comparable,
    from_home,
    known_keys,
    known_name,
    read_bytes,
    read_toml,
)
from xneon.batch._manifest import Manifest
from xneon.batch._site_table import (
    Addresses,
    Era,
    SiteRow,
    contents,
    history,
    mapped,
    read_site_table,
    site_table_path,
    with_own_dates,
)
from xneon.batch._step_arguments import (
    ACCESSORS,
    CALLS,
    POSITION,
    READ,
    READ_OPTIONS,
    WrittenStep,
    argument,
    as_tables,
    calibration_files,
    matches,
    merged,
    overridden,
    parameters,
    path_text,
    site_overrides,
)
from xneon.io._archive import is_hidden
from xneon.io._formats import input_files, is_folder
from xneon.io._output_folder import MANIFEST
from xneon.meaning.dialects._apply import Dialects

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


RECIPE_FORMAT = 1
# The arguments that decide what a result is and where it lies.
_OF_THE_RESULT = ("period", "origin", "dim", "to", "name", "uncertainty")
_KEYS = ("format", "inputs", "output", "output_format", "read", "steps", "sites", "site_table")


class RecipeStep(NamedTuple):
    """Where a site's `history` changes the arguments, `arguments` are its earliest."""

    call: str
    arguments: Table
    history: Sequence[Era[Table]] = ()

    @property
    def eras(self) -> Sequence[Era[Table]]:
        return self.history or [Era(None, self.arguments)]


@dataclass(frozen=True)
class Job:
    """One input, and the recipe as it applies to it. With an `error`, it cannot be run.

    `position` is the site table's. `if_it_fails` is added to the cause of a failure.
    """

    name: str
    path: Path
    output: str
    read: Table = field(default_factory=dict)
    steps: tuple[RecipeStep, ...] = ()
    position: Sequence[Era[Table]] = ()
    recipe_hash: str = ""
    error: str = ""
    if_it_fails: str = ""


@dataclass(frozen=True)
class Recipe:
    output: Path
    jobs: list[Job]
    notes: list[str]


RecipeArgument: TypeAlias = "str | os.PathLike[str] | Mapping[str, Any]"


def load_recipe(source: RecipeArgument) -> Recipe:
    with _opened(source) as (content, folder, path):
        return _recipe(content, folder, path)


def output_folder(source: RecipeArgument) -> Path:
    """It needs none of the inputs."""
    with _opened(source) as (content, folder, _):
        return folder / path_text(content["output"], "output")


@contextmanager
def _opened(source: RecipeArgument) -> Iterator[tuple[Table, Path, Path | None]]:
    """The content, the folder that its paths start from, and its file."""
    path = None if isinstance(source, Mapping) else from_home(source).absolute()
    given = source if path is None else read_toml(path)
    with within("The recipe" if path is None else str(source)):
        content = known_keys(given, _KEYS, "entry of a recipe")
        if content.get("format", RECIPE_FORMAT) != RECIPE_FORMAT:
            raise InputError(
                f"format = {content['format']!r} needs a later xneon; this one reads "
                f"{RECIPE_FORMAT}."
            )
        for key, example in (("inputs", '"archive/*.nc"'), ("output", '"out"')):
            if key not in content:
                raise InputError(f"{key} is missing. Put a line like {key} = {example} at the top.")
        yield content, Path.cwd() if path is None else path.parent, path


def _recipe(content: Table, folder: Path, path: Path | None) -> Recipe:
    steps = _steps(content.get("steps"))
    output = folder / path_text(content["output"], "output")
    suffix = SUFFIXES[known_name(content.get("output_format", "netcdf"), SUFFIXES, "output_format")]
    own = [site_table_path(content["site_table"], folder)] if "site_table" in content else []
    inputs = find_inputs(content["inputs"], folder, output, suffix, [*own, *filter(None, [path])])
    sites = site_overrides(content.get("sites", {}), list(inputs), steps)
    read = known_keys(content.get("read", {}), READ_OPTIONS, "option for reading")
    table = None
    if "site_table" in content:
        with within("site_table"):
            table = read_site_table(content["site_table"], folder, list(inputs), Addresses(steps))

    prepared: dict[str | None, Table] = {}
    jobs = []
    for name, input_path in inputs.items():
        rows = table.rows.get(name, []) if table else []
        site = name if name in sites or rows else None
        if site not in prepared:
            try:
                whose = "" if table else f" for {name}"
                prepared[site] = _prepared(read, steps, rows, sites.get(name, {}), folder, whose)
            except InputError as error:
                if table is None:
                    raise
                prepared[site] = {"error": str(error)}
        advice = f" {table.name} has no row for it." if table and not rows else ""
        jobs.append(Job(name, input_path, name + suffix, **prepared[site], if_it_fails=advice))
    return Recipe(output, jobs, table.notes if table else [])


def _steps(tables: object) -> list[WrittenStep]:
    if (
        not isinstance(tables, list)
        or not tables
        or not all(isinstance(t, Mapping) for t in tables)
    ):
        raise InputError(
            'There are no steps. Begin each with [[steps]] and a line like call = "baro.sea_level".'
        )
    steps: list[WrittenStep] = []
    for number, table in enumerate(tables, 1):
        with within(f"step {number}"):
            calls = [value for key, value in table.items() if comparable(key) == "call"]
            if not calls:
                raise InputError('It has no call. Add a line like call = "baro.sea_level".')
            call = known_name(calls[0], CALLS, "call that a recipe can make")
            values = known_keys(table, ["call", "id", *parameters(call)], f"argument of {call}")
            del values["call"]
            label = values.pop("id", None)
            taken = [*CALLS, *ACCESSORS, "read", *(step.id for step in steps if step.id)]
            if label is not None and (not isinstance(label, str) or label in taken):
                raise InputError(f"id = {label!r} must be a name that nothing else has.")
            steps.append(WrittenStep(call, label, values))
    if all(step.call == "set_uncertainty" for step in steps):
        raise InputError("No step makes a result. Add one after set_uncertainty.")
    return steps


def _prepared(
    read: Table,
    written: list[WrittenStep],
    rows: list[SiteRow],
    overrides: Table,
    folder: Path,
    whose: str,
) -> Table:
    """A job's fields that depend on the recipe."""
    tables = mapped(history(rows), as_tables) if rows else [Era[dict[str, Table]](None, {})]
    steps, record = [], []
    for number, step in enumerate(written, 1):
        with within(f"step {number} ({step.call}){whose}"):
            eras = _values_in_time(step, tables, overrides)
            arguments = [
                Era(start, None if values is None else _arguments(step.call, folder, values))
                for start, values in eras
            ]
            pairs = zip(contents(eras), contents(arguments), strict=True)
            digests = [digest for pair in pairs for digest in _digests(*pair, folder)]
        steps.append(RecipeStep(step.call, contents(arguments)[0], arguments))
        record.append([step.call, eras[0].content if len(eras) == 1 else eras, digests])
    options = contents(mapped(tables, lambda table: table.get(READ, {})))
    if any(each != options[0] for each in options):
        raise InputError(
            f"{rows[0].place}: options for reading cannot change with the date. Give each "
            "period's files an input of their own."
        )
    read = merged(merged(read, options[0]), overrides.get(READ, {}))
    if not isinstance(read.get("units", {}), Mapping):
        raise InputError('read.units must be a table, as in units = { TA = "degC" }.')
    recorded = dict(read)
    if (dialect := read.get("dialect")) is not None:
        with within("read.dialect"):
            written_as = path_text(dialect, "dialect") if isinstance(dialect, str) else dialect
            read["dialect"] = dialects = Dialects.of(written_as, folder)
        recorded["dialect"] = [dialect, [each.digest for each in dialects.users]]
    position = mapped(tables, lambda table: table.get(POSITION, {}))
    text = json.dumps(
        [recorded, record, *[position] * bool(rows)], sort_keys=True, default=_as_text
    )
    return {
        "read": read,
        "steps": tuple(steps),
        "position": position,
        "recipe_hash": sha256(text.encode()),
    }


def _values_in_time(
    step: WrittenStep, tables: list[Era[dict[str, Table]]], overrides: Table
) -> list[Era[Table]]:
    """A step that takes nothing from the site table holds for all times, with a row or without."""
    eras, without = (
        mapped(tables, lambda t: overridden(step, t, overrides)),
        overridden(step, overrides),
    )
    if all(repr(values) == repr(without) for values in contents(eras)):
        return [Era(None, without)]
    fixed = (*_OF_THE_RESULT, *["sample_period"] * step.call.endswith("screen"))
    for key in fixed:
        if len({repr(values.get(key)) for values in contents(eras)}) > 1:
            raise InputError(
                f"{key} cannot change with the date. Give all of a site's rows the same."
            )
    return with_own_dates(step.call, eras)


def _arguments(call: str, folder: Path, values: Table) -> Table:
    for key, parameter in parameters(call).items():
        if parameter.default is parameter.empty and key not in values:
            raise InputError(f"{key} is missing. Give it in the step, or for each site.")
    return {key: argument(key, value, folder) for key, value in values.items()}


def _digests(values: Table, arguments: Table, folder: Path) -> list[str]:
    """Of the files that a step reads."""
    files = [read_bytes(file) for file in calibration_files(values.get("calibration"), folder)]
    sheets = [repr(arguments["sensor"]).encode()] if "sensor" in arguments else []
    return [sha256(content) for content in (*files, *sheets)]


def _as_text(value: object) -> str:
    """A path is the same on every system."""
    return value.as_posix() if isinstance(value, PurePath) else str(value)


def sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
