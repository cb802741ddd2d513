"""Read a folder of files with the same columns as the cells of one table."""

import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pandas as pd

from foreband.schemas.errors import DataError
from foreband.tables.base.cells import Notes, Origins, listing, name_key, spell, spread, words
from foreband.tables.base.options import ReadOptions
from foreband.tables.formats.frames import cells_of
from foreband.tables.formats.sheets import Sheet
from foreband.tables.formats.sources import NO_DATA, open_file, reading
from foreband.tables.layout.detection import Found, Layouts, find_table
from foreband.tables.time.dates import TIME_WORD, looks_dated
from foreband.tables.time.preamble import StatedZone

NAME_COLUMNS = ("file", "folder")
"""The columns that hold the name of each row's file, and of that file's folder."""

_SUFFIXES = re.compile(
    r"(?:\.(?:csv|tsv|txt|dat|xlsx?|parquet|parq|pq|snappy|zstd|gz|bz2|xz|zip))+$", re.IGNORECASE
)
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_MOST_NOTES = 3


def read_folder(folder: Path, options: ReadOptions, notes: Notes) -> Found:
    """Return the cells of all files in and below a folder, with columns made from their paths.

    Those are `file`, `folder` and any Hive partitions such as meter=7, unless the files have such
    columns. Raises DataError if the files differ in columns, partitions or stated time zone.
    """
    passed_over: list[Path] = []
    layouts: Layouts = {}
    parts: dict[str, pd.DataFrame] = {}
    notes_by_file, empty, zones = {}, [], {}
    for path in _files(folder, (), passed_over):
        name, own_notes = path.relative_to(folder).as_posix(), Notes()
        try:
            found = _read_file(path, options, own_notes, layouts)
        except DataError as error:
            raise error if str(path) in str(error) else DataError(f"{name}: {error}") from None
        if found is None:
            empty.append(name)
            continue
        cells, zones[name] = found.cells, found.zone
        parts[name] = _arranged(name, cells, *next(iter(parts.items()))) if parts else cells
        notes_by_file[name] = own_notes
    if not parts:
        raise DataError(f"the folder {folder} holds no file with rows")

    notes.append(("files", listing(parts, _MOST_NOTES)))
    if passed_over:
        names = [path.relative_to(folder).as_posix() for path in passed_over]
        notes.append(("passed over", listing(names, _MOST_NOTES)))
    if empty:
        notes.append(("empty files", listing(empty)))
    notes += _merged(notes_by_file)

    cells = pd.concat(parts.values(), ignore_index=True)
    cells.index.name = Origins(list(parts), [part.index for part in parts.values()])
    added = _path_columns(folder, list(parts), {name_key(name) for name in cells.columns})
    files = np.arange(len(parts), dtype=np.min_scalar_type(len(parts)))
    file_of_row = np.repeat(files, [len(part) for part in parts.values()])
    for name, texts in added.items():
        cells[name] = spread(texts, file_of_row)
    return Found(cells, _one_zone(zones), list(added))


def _one_zone(zones: dict[str, StatedZone | None]) -> StatedZone | None:
    """Return the zone that the files state, or raise DataError if they disagree."""
    (first, stated), *others = zones.items()
    for name, other in others:
        ours, theirs = (str((each and each.zone) or "no clear zone") for each in (stated, other))
        if ours != theirs:
            raise DataError(f"{name} states {theirs}, but {first} {ours}; read them apart")
    return stated


def _files(folder: Path, above: tuple[Path, ...], passed_over: list[Path]) -> Iterator[Path]:
    """Yield the data files in natural order, with part-2 before part-10, and note the others.

    The order of rows matters, as it tells apart the hours that a clock change repeats.
    """

    def by_name(path: Path) -> tuple[list[str | int], str]:
        parts = re.split(r"([0-9]+)", path.name)
        return [int(part) if at % 2 else part for at, part in enumerate(parts)], path.name

    with reading(folder):
        paths, place = sorted(folder.iterdir(), key=by_name), folder.resolve()
    if place in above:
        raise DataError(f"{folder} links back to a folder that holds it; remove the link")
    for path in paths:
        if path.name == "_delta_log":
            raise DataError(
                f"{folder} is a Delta table, whose files may hold rows that were since changed "
                "or deleted; export it as Parquet"
            )
        if NO_DATA.fullmatch(path.name):
            passed_over.append(path)
        elif path.is_dir():
            yield from _files(path, (*above, place), passed_over)
        else:
            yield path


def _read_file(path: Path, options: ReadOptions, notes: Notes, layouts: Layouts) -> Found | None:
    """Return the table in one file, or None if it has no rows."""
    content = open_file(path, options, notes)
    if not isinstance(content, list):
        return Found(cells_of(content)) if len(content) else None
    try:
        return find_table(content, options, notes, layouts)
    except DataError:
        if all(map(_is_empty, content)):
            return None
        raise


def _is_empty(sheet: Sheet) -> bool:
    """Return whether a sheet holds nothing, or only a header."""
    rows = list(islice((row for _, row in sheet.rows() if any(row)), 2))
    if len(rows) != 1:
        return not rows
    texts = [spell(cell) for cell in rows[0]]
    return any(TIME_WORD.search(words(text)) for text in texts) and not any(map(looks_dated, texts))


def _arranged(name: str, cells: pd.DataFrame, first: str, model: pd.DataFrame) -> pd.DataFrame:
    """Return a file's cells with the columns in the order of `model`, the `first` file's cells."""
    if cells.columns.equals(model.columns):
        return cells
    if cells.columns.is_unique and sorted(cells.columns) == sorted(model.columns):
        return cells[model.columns]
    differences = [
        f"{verb} {listing(names)}"
        for verb, ours, theirs in (("has", cells, model), ("lacks", model, cells))
        if len(names := ours.columns.difference(theirs.columns, sort=False))
    ]
    raise DataError(
        f"{name} {' and '.join(differences) or 'repeats other column names'}, unlike {first}; "
        "the files of a folder must have the same columns"
    )


def _path_columns(folder: Path, files: list[str], taken: set[str]) -> dict[str, list[str]]:
    """Return each file's partitions, name and folder, by column, except for `taken` names."""
    partitions = [
        {unquote(key): unquote(text) for key, text in re.findall(r"([^/=]+)=([^/]*)/", name)}
        for name in files
    ]
    for name, keys in zip(files, partitions, strict=True):
        if keys.keys() != partitions[0].keys():
            raise DataError(
                f"{name} is partitioned by {listing(keys) or 'nothing'}, "
                f"but {files[0]} by {listing(partitions[0]) or 'nothing'}"
            )
    columns = {
        key: ["" if keys[key] == _NULL_PARTITION else keys[key] for keys in partitions]
        for key in partitions[0]
    }
    paths = [folder.absolute() / name for name in files]
    columns.setdefault("file", [_SUFFIXES.sub("", path.name) for path in paths])
    columns.setdefault("folder", [path.parent.name for path in paths])
    return {name: texts for name, texts in columns.items() if name_key(name) not in taken}


def _merged(notes_by_file: dict[str, Notes]) -> Notes:
    """Merge the files' notes into one for each label, naming the files unless it holds for all."""
    files: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for name, notes in notes_by_file.items():
        for label, text in notes:
            files[label][text].append(name)
    merged = []
    for label, texts in files.items():
        shown = [
            text
            if len(names) == len(notes_by_file)
            else f"{text} (in {listing(names, _MOST_NOTES)})"
            for text, names in islice(texts.items(), _MOST_NOTES)
        ]
        if more := sum(map(len, islice(texts.values(), _MOST_NOTES, None))):
            shown.append(f"others in {more} more files")
        merged.append((label, "; ".join(shown)))
    return merged
