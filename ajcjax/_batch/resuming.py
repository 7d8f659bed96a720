"""Whether an experiment may go on in a store."""

import os
import warnings
from typing import Any

from .results import NamedArrays
from .shared import changed_input
from .store import Store, Writer, list_chunks


def resume(
    folder: str | os.PathLike, manifest: dict[str, Any], check_code: bool
) -> tuple[Store, NamedArrays]:
    """The store of the experiment in `manifest`, made if need be, and the results in it."""
    store = Store.open_or_create(folder, manifest)
    if difference := _difference(store.manifest, manifest):
        raise _refusal(store, difference)
    table, chunks = store.read()
    present = Writer.of(manifest)
    writers = chunks or {Writer.of(store.manifest): []}
    others = {writer: names for writer, names in writers.items() if writer.code != present.code}
    if others and check_code:
        raise _refusal(store, _code_difference(others, present, len(others) < len(writers)))
    if others and chunks:
        unchecked = (
            " This store has no record of the plain numbers among its inputs: check those too."
            if store.manifest["leaves"] is None
            else ""
        )
        warnings.warn(
            f"{store.folder}: the results in {list_chunks(others)} come from other code than this "
            f"call's. Unless both compute the same, delete those files and run again.{unchecked}",
            stacklevel=3,
        )
    return store, table


def _refusal(store: Store, difference: str) -> ValueError:
    return ValueError(
        f"{store.folder} holds a different experiment: {difference} To start afresh, pick another "
        "folder. ajcjax.load_batch reads what this one holds."
    )


def _difference(old: dict[str, Any], new: dict[str, Any]) -> str | None:
    if old["inputs"] != new["inputs"]:
        return "the inputs, or their dtypes, differ."
    if old["leaves"] is not None and (change := changed_input(old["leaves"], new["leaves"])):
        return f"the inputs differ, as {change}."
    if old["arrays"] not in (new["arrays"], _without_newer_counts(new["arrays"])):
        return "the function returns other arrays."
    return None


def _without_newer_counts(columns: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Stores from before 0.3 lack these counts, which then read as -1, or NaN for the net jumps."""
    newer = ".multilevel_solves", ".compiled_solves", ".net_jumps"
    return [column for column in columns if not column["name"].endswith(newer)]


def _code_difference(others: dict[Writer, list[str]], present: Writer, is_mixed: bool) -> str:
    if is_mixed:
        return (
            f"other code wrote {list_chunks(others)}. Delete those files to have them computed "
            "again or, if both codes compute the same, pass check_code=False."
        )
    releases = sorted({writer.releases for writer in others})
    if releases == [present.releases]:
        return "the function's code, or a number that it closes over, differs."
    return (
        f"either the function differs, or only the libraries do (then {' and '.join(releases)}; "
        f"now {present.releases}). If the function is unchanged, resume with check_code=False."
    )
