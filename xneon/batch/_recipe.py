"""Read a recipe and find its inputs. A faulty recipe is refused before any work is done.

``load_recipe`` makes a ``Job`` for each input, whose steps have that site's overrides and history
applied already. The file has the reading of the recipe, then the settings of one site, and then
the search for the inputs.
"""

import hashlib
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePath
from typing import Any, NamedTuple, TypeAlias

from xneon._errors import InputError, message_of, within
from xneon._user_files import (
    Table,
    comparable_name,
    expand_home,
    known_keys,
    known_name,
    read_bytes,
    read_toml,
)
from xneon.batch._site_table import (
    Era,
    SiteRow,
    era_contents,
    map_eras,
    merge_barometer_eras,
    read_site_table,
    site_history,
    site_table_path,
)
from xneon.batch._step_arguments import (
    ACCESSORS,
    CALLS,
    POSITION,
    READ,
    READ_OPTIONS,
    WrittenStep,
    calibration_files,
    cells_as_overrides,
    matching_paths,
    merge_values,
    overridden,
    parameters,
    path_text,
    site_overrides,
    to_argument,
)
from xneon.io._archive import is_hidden
from xneon.io._formats import input_files, is_folder
from xneon.io._output_folder import MANIFEST, read_manifest
from xneon.meaning.dialects._apply import Dialects

RecipeArgument: TypeAlias = "str | os.PathLike[str] | Mapping[str, Any]"

_RECIPE_FORMAT = 1
_RECIPE_KEYS = (
    "format",
    "inputs",
    "output",
    "output_format",
    "read",
    "steps",
    "sites",
    "site_table",
)
_OUTPUT_SUFFIXES = {"netcdf": ".nc", "zarr": ".zarr"}
# These decide what a result is and which time grid it lies on, so they cannot change with the date.
_CONSTANT_ARGUMENTS = ("period", "origin", "dim", "to", "name", "uncertainty")


class RecipeStep(NamedTuple):
    """A step that is ready to run on one input: a call, and its arguments.

    If the arguments change with the date, ``history`` has the arguments of each era (a period in
    which they stay the same), and ``arguments`` are the earliest of them.
    """

    call: str
    arguments: Table
    history: Sequence[Era[Table]] = ()

    @property
    def eras(self) -> Sequence[Era[Table]]:
        """The arguments in each period. A step with no ``history`` has one period for all times."""
        return self.history or [Era(None, self.arguments)]


@dataclass(frozen=True)
class Job:
    """One input, and the recipe as it applies to that input.

    Attributes
    ----------
    name : str
        The input's name: the stem of a file, or the whole name of a folder.
    path : pathlib.Path
        The input's file or folder.
    output : str
        The file name of its output.
    read : dict
        The options for ``open_dataset``.
    steps : tuple of RecipeStep
        The steps, with this site's overrides.
    position : sequence of Era
        The altitude, latitude and so on that the site table gives for each period.
    recipe_hash : str
        A hash of ``read``, ``steps`` and ``position``, and of the files that they name.
    error : str
        Why the job cannot be run at all, or empty.
    failure_hint : str
        Text to add to the error if a step fails.
    """

    name: str
    path: Path
    output: str
    read: Table = field(default_factory=dict)
    steps: tuple[RecipeStep, ...] = ()
    position: Sequence[Era[Table]] = ()
    recipe_hash: str = ""
    error: str = ""
    failure_hint: str = ""


@dataclass(frozen=True)
class Recipe:
    """A checked recipe: its output folder, a job for each input, and lines for the summary."""

    output: Path
    jobs: list[Job]
    notes: list[str]


class _RawRecipe(NamedTuple):
    """A recipe's entries, the folder that its paths are relative to, and its file or None."""

    entries: Table
    folder: Path
    file: Path | None


class _SharedSettings(NamedTuple):
    """What all sites start from: the table [read], the steps, and the recipe's folder."""

    read: Table
    steps: list[WrittenStep]
    folder: Path


def load_recipe(source: RecipeArgument) -> Recipe:
    """Read and check a recipe, which is a TOML file or a mapping, and find its inputs."""
    with _open_recipe(source) as raw:
        return _build_recipe(raw)


def output_folder(source: RecipeArgument) -> Path:
    """Return a recipe's output folder, without looking for its inputs or checking its steps."""
    with _open_recipe(source) as raw:
        return raw.folder / path_text(raw.entries["output"], "output")


def sha256(content: bytes) -> str:
    """Return the SHA-256 hash of some bytes, in hexadecimal digits."""
    return hashlib.sha256(content).hexdigest()


@contextmanager
def _open_recipe(source: RecipeArgument) -> Iterator[_RawRecipe]:
    """Read a recipe, check its top-level keys, and yield it.

    The message of an InputError within the ``with`` block is prefixed with the recipe's name.
    """
    file = None if isinstance(source, Mapping) else expand_home(source).absolute()
    content = source if file is None else read_toml(file)
    with within("The recipe" if file is None else str(source)):
        entries = known_keys(content, _RECIPE_KEYS, "entry of a recipe")
        if entries.get("format", _RECIPE_FORMAT) != _RECIPE_FORMAT:
            raise InputError(
                f"format = {entries['format']!r} needs a later xneon; this one reads "
                f"{_RECIPE_FORMAT}."
            )
        for key, example in (("inputs", '"archive/*.nc"'), ("output", '"out"')):
            if key not in entries:
                raise InputError(f"{key} is missing. Put a line like {key} = {example} at the top.")
        yield _RawRecipe(entries, Path.cwd() if file is None else file.parent, file)


def _build_recipe(raw: _RawRecipe) -> Recipe:
    """Check all of a recipe's entries, and make a job for each input.

    With a site table, a fault in a site's settings fails only that site's job. Without a site
    table, such a fault is raised.
    """
    entries, folder, file = raw
    steps = _read_steps(entries.get("steps"))
    output = folder / path_text(entries["output"], "output")
    output_format = entries.get("output_format", "netcdf")
    suffix = _OUTPUT_SUFFIXES[known_name(output_format, _OUTPUT_SUFFIXES, "output_format")]
    recipe_files = [] if file is None else [file]
    if "site_table" in entries:
        recipe_files.append(site_table_path(entries["site_table"], folder))
    inputs = _find_inputs(entries["inputs"], folder, output, suffix, recipe_files)
    overrides = site_overrides(entries.get("sites", {}), list(inputs), steps)
    read = known_keys(entries.get("read", {}), READ_OPTIONS, "option for reading")
    table = None
    if "site_table" in entries:
        with within("site_table"):
            table = read_site_table(entries["site_table"], folder, list(inputs), steps)

    shared = _SharedSettings(read, steps, folder)
    # The jobs by input name. Inputs with no settings of their own get copies of one job, which is
    # stored under the key None.
    configured_jobs: dict[str | None, Job] = {}
    jobs = []
    for name, path in inputs.items():
        rows = table.rows.get(name, []) if table else []
        hint = f" {table.name} has no row for it." if table and not rows else ""
        job = Job(name, path, name + suffix, failure_hint=hint)
        key = name if name in overrides or rows else None
        if key not in configured_jobs:
            try:
                configured_jobs[key] = _configure_job(
                    job, shared, rows, overrides.get(name, {}), name_in_errors=table is None
                )
            except InputError as error:
                if table is None:
                    raise
                configured_jobs[key] = replace(job, error=message_of(error))
        jobs.append(replace(configured_jobs[key], name=name, path=path, output=job.output))
    return Recipe(output, jobs, table.notes if table else [])


def _read_steps(tables: object) -> list[WrittenStep]:
    """Check the calls, ids and argument names in a recipe's [[steps]], and return the steps."""
    if (
        not isinstance(tables, list)
        or not tables
        or not all(isinstance(table, Mapping) for table in tables)
    ):
        raise InputError(
            'There are no steps. Begin each with [[steps]] and a line like call = "baro.sea_level".'
        )
    steps: list[WrittenStep] = []
    for number, table in enumerate(tables, 1):
        with within(f"step {number}"):
            calls = [value for key, value in table.items() if comparable_name(key) == "call"]
            if not calls:
                raise InputError('It has no call. Add a line like call = "baro.sea_level".')
            call = known_name(calls[0], CALLS, "call that a recipe can make")
            values = known_keys(table, ["call", "id", *parameters(call)], f"argument of {call}")
            del values["call"]
            step_id = values.pop("id", None)
            taken_names = [*CALLS, *ACCESSORS, READ, *(step.id for step in steps if step.id)]
            if step_id is not None and (not isinstance(step_id, str) or step_id in taken_names):
                raise InputError(f"id = {step_id!r} must be a name that nothing else has.")
            steps.append(WrittenStep(call, step_id, values))
    if all(step.call == "set_uncertainty" for step in steps):
        raise InputError("No step makes a result. Add one after set_uncertainty.")
    return steps


def _configure_job(
    job: Job,
    shared: _SharedSettings,
    rows: list[SiteRow],
    overrides: Table,
    *,
    name_in_errors: bool,
) -> Job:
    """Return a job with its site's reading options, steps and position filled in, and their hash.

    ``rows`` are the site's rows in the site table. ``overrides`` are its entries in the recipe's
    [sites], which win over the rows. ``name_in_errors`` adds the input's name to a step's errors.

    The hash is stored in manifests: if what goes into it changes, every output is redone.
    """
    # The site table's overrides in each era, a period in which they stay the same.
    history: list[Era[dict[str, Table]]] = [Era(None, {})]
    if rows:
        history = map_eras(site_history(rows), cells_as_overrides)

    steps, hashed_steps = [], []
    for_whom = f" for {job.name}" if name_in_errors else ""
    for number, written_step in enumerate(shared.steps, 1):
        with within(f"step {number} ({written_step.call}){for_whom}"):
            values_by_era = _values_by_era(written_step, history, overrides)
            step = _convert_step(written_step.call, values_by_era, shared.folder)
            file_hashes = _file_hashes(values_by_era, step, shared.folder)
        steps.append(step)
        hashed_values = values_by_era[0].content if len(values_by_era) == 1 else values_by_era
        hashed_steps.append([step.call, hashed_values, file_hashes])

    read = merge_values(shared.read, _read_options_in_rows(history, rows))
    read = merge_values(read, overrides.get(READ, {}))
    if not isinstance(read.get("units", {}), Mapping):
        raise InputError('read.units must be a table, as in units = { TA = "degC" }.')
    hashed_read = dict(read)
    dialect = read.get("dialect")
    if dialect is not None:
        dialects = _load_dialects(dialect, shared.folder)
        read["dialect"] = dialects
        hashed_read["dialect"] = [dialect, [loaded.digest for loaded in dialects.passed_by_caller]]

    position = map_eras(history, lambda by_target: by_target.get(POSITION, {}))
    hashed: list[object] = [hashed_read, hashed_steps]
    if rows:
        hashed.append(position)
    recipe_hash = sha256(json.dumps(hashed, sort_keys=True, default=_portable_text).encode())
    return replace(job, read=read, steps=tuple(steps), position=position, recipe_hash=recipe_hash)


def _values_by_era(
    step: WrittenStep, history: list[Era[dict[str, Table]]], overrides: Table
) -> list[Era[Table]]:
    """Return a step's values in each period (era) of a site's history.

    ``history`` has the site table's overrides in each era. ``overrides``, from the recipe's
    [sites], win over those. A step that takes nothing from the site table gets a single era for all
    times, including times that no row covers.
    """
    eras = map_eras(history, lambda from_table: overridden(step, from_table, overrides))
    without_table = overridden(step, overrides)
    if all(repr(values) == repr(without_table) for values in era_contents(eras)):
        return [Era(None, without_table)]
    constant_keys = list(_CONSTANT_ARGUMENTS)
    if step.call.endswith("screen"):
        constant_keys.append("sample_period")
    for key in constant_keys:
        if len({repr(values.get(key)) for values in era_contents(eras)}) > 1:
            raise InputError(
                f"{key} cannot change with the date. Give all of a site's rows the same."
            )
    return merge_barometer_eras(step.call, eras)


def _convert_step(call: str, values_by_era: list[Era[Table]], folder: Path) -> RecipeStep:
    """Make a runnable step, by converting the recipe's values for each period into arguments."""
    history = [
        Era(start, None if values is None else _to_arguments(call, values, folder))
        for start, values in values_by_era
    ]
    return RecipeStep(call, era_contents(history)[0], history)


def _to_arguments(call: str, values: Table, folder: Path) -> Table:
    """Convert a step's values into its call's arguments. Refuse a missing required argument."""
    for key, parameter in parameters(call).items():
        if parameter.default is parameter.empty and key not in values:
            raise InputError(f"{key} is missing. Give it in the step, or for each site.")
    return {key: to_argument(key, value, folder) for key, value in values.items()}


def _file_hashes(values_by_era: list[Era[Table]], step: RecipeStep, folder: Path) -> list[str]:
    """Hash the calibration files and data sheets of a step, so that a change in them is noticed."""
    hashes = []
    for values, arguments in zip(era_contents(values_by_era), era_contents(step.eras), strict=True):
        for file in calibration_files(values.get("calibration"), folder):
            hashes.append(sha256(read_bytes(file)))
        if "sensor" in arguments:
            hashes.append(sha256(repr(arguments["sensor"]).encode()))
    return hashes


def _read_options_in_rows(history: list[Era[dict[str, Table]]], rows: list[SiteRow]) -> Table:
    """Return the reading options that a site's rows give. Refuse options that change with time.

    ``history`` has the overrides that the rows give in each period. ``rows`` is for the message.
    """
    options = era_contents(map_eras(history, lambda by_target: by_target.get(READ, {})))
    if any(later != options[0] for later in options):
        raise InputError(
            f"{rows[0].place}: options for reading cannot change with the date. Give each "
            "period's files an input of their own."
        )
    return options[0]


def _load_dialects(value: Any, folder: Path) -> Dialects:
    """Load the format descriptions in a recipe's ``read.dialect``, with paths from ``folder``."""
    with within("read.dialect"):
        return Dialects.of(path_text(value, "dialect") if isinstance(value, str) else value, folder)


def _portable_text(value: object) -> str:
    """Write a value that JSON lacks as text. A path is written the same on every system."""
    return value.as_posix() if isinstance(value, PurePath) else str(value)


def _find_inputs(
    patterns: object, folder: Path, output: Path, suffix: str, recipe_files: list[Path]
) -> dict[str, Path]:
    """Return the path of each input by its name: a file's stem, or a folder's whole name.

    ``suffix`` is the outputs' file suffix. ``recipe_files``, the recipe and its site table, do not
    count as inputs. Inputs whose outputs would clash with each other, or with an input, are
    refused.
    """
    if output.exists() and not output.is_dir():
        raise InputError(f"output must be a folder, but {output} is a file. Choose another name.")
    inputs: dict[str, Path] = {}
    # Some file systems treat names that differ only in case as the same name.
    paths_by_folded_name: dict[str, Path] = {}
    for path in _match_inputs(patterns, folder, output, recipe_files):
        # A path such as `.` or `..` shows its folder's name only when it is resolved.
        name = path.resolve().name if path.name in ("", "..") else path.name
        if not is_folder(path):
            name = Path(name).stem
        other = paths_by_folded_name.setdefault(comparable_name(name), path)
        if other != path:
            raise InputError(
                f"{other} and {path} have the same stem, so both would be written to "
                f"{name}{suffix}. Rename one, or narrow inputs."
            )
        inputs[name] = path
    _refuse_overwriting(inputs, output, suffix)
    return inputs


def _match_inputs(
    patterns: object, folder: Path, output: Path, recipe_files: list[Path]
) -> list[Path]:
    """Return each path that the patterns match, once.

    A pattern such as ``**/*`` also matches hidden files, the ``recipe_files`` and what the last run
    wrote. Those are left out, unless the pattern matches nothing else.
    """
    earlier_outputs = [output / MANIFEST]
    for name in read_manifest(output / MANIFEST) or {}:
        earlier_outputs += [output / (name + suffix) for suffix in _OUTPUT_SUFFIXES.values()]
    not_inputs = {path.resolve() for path in (*recipe_files, *earlier_outputs)}
    resolved_output = output.resolve()

    def is_input(path: Path) -> bool:
        if is_hidden(path.name):
            return False
        path = path.resolve()
        # The parents count too, since a Zarr output has files within it.
        return path != resolved_output and not_inputs.isdisjoint([path, *path.parents])

    paths = []
    for pattern in patterns if isinstance(patterns, list) and patterns else [patterns]:
        matches = matching_paths(pattern, folder, "inputs")
        paths += [path for path in matches if is_input(path)] or matches
    return list(dict.fromkeys(paths))


def _refuse_overwriting(inputs: dict[str, Path], output: Path, suffix: str) -> None:
    """Refuse a run in which an output would be an input's file, or lie in an input's folder."""
    names_by_output = {_file_identity(output / f"{name}{suffix}"): name for name in inputs}
    # Compare inodes rather than paths, since on macOS a resolved path keeps the letter case that it
    # was written in.
    output_and_parents = set(map(_file_identity, (output.resolve(), *output.resolve().parents)))
    for path in inputs.values():
        if path.is_dir() and _file_identity(path) in output_and_parents:
            raise InputError(
                f"The output folder {output} is within the input {path}, so outputs would "
                "overwrite or join its files. Choose a folder outside it."
            )
        for file in (path, *input_files([path])):
            name = names_by_output.get(_file_identity(file))
            if name is not None:
                raise InputError(
                    f"The output {output / name}{suffix} would overwrite the input {file}. "
                    "Choose another output folder."
                )


def _file_identity(path: Path) -> object:
    """Return a key that all names and links of a file share: its inode, or its resolved path."""
    with suppress(OSError):
        status = path.stat()
        if status.st_ino:
            return status.st_dev, status.st_ino
    return path.resolve()
