"""An experiment on disk: a folder with `experiment.json` and one `.npz` file for each chunk.

Every file appears whole or not at all, and none is changed later, so any kill leaves a valid store.
"""

import contextlib
import json
import os
import zipfile
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .._atomic import atomic_write
from .._status import Status
from .member import Member
from .results import BatchResult, Column, Table, blank_table, fill_rows

FORMAT, VERSION = "ajcjax-batch", 1
MANIFEST, CHUNKS = "experiment.json", "chunk-*.npz"


def load_batch(store: str | os.PathLike) -> BatchResult:
    """The results saved in a store so far, whichever release wrote it. No function is needed.

    Members that have not run have the status `NOT_RUN`. In `values`, lists come back as tuples,
    and modules and named tuples as dicts of their arrays.
    """
    saved = Store(store)
    table = saved.read()
    with _reading(saved.folder / MANIFEST):
        return BatchResult(_assemble(saved.manifest["values"], table), table["status"])


class Store:
    """A store that exists."""

    def __init__(self, folder: str | os.PathLike):
        self.folder = Path(folder)
        path = self.folder / MANIFEST
        if not path.is_file():
            raise FileNotFoundError(f"{self.folder} is not a store: it holds no {MANIFEST}.")
        with _reading(path):
            self.manifest = json.loads(path.read_bytes())
            kind, version = self.manifest["format"], int(self.manifest["version"])
        if kind != FORMAT or version > VERSION:
            raise ValueError(
                f"{path} has format {kind!r}, version {version}, but this release reads "
                f"{FORMAT!r} up to version {VERSION}. Upgrade ajcjax."
            )
        with _reading(path):
            self.columns = [Column(**column) for column in self.manifest["arrays"]]
            self.size = int(self.manifest["num_members"])
            self.experiment = self.manifest["inputs"] + self.manifest["program"]

    def read(self) -> Table:
        table = blank_table(self.columns, self.size, Status.NOT_RUN)
        for path in sorted(self.folder.glob(CHUNKS)):
            with _reading(path, "Delete it, and run_batch computes its members again."):
                with open(path, "rb") as file:
                    rows = dict(np.load(file, allow_pickle=False))
                if rows["experiment"] != self.experiment:
                    raise ValueError("it belongs to another experiment")
                fill_rows(table, rows["members"], rows)
        return table

    def write(self, members: np.ndarray, rows: Table) -> None:
        arrays: dict[str, Any] = rows | {"members": members, "experiment": self.experiment}
        with atomic_write(self.folder / CHUNKS.replace("*", f"{members[0]:09d}")) as file:
            np.savez(file, **arrays)


def open_store(
    folder: str | os.PathLike, member: Member, size: int, inputs: str, check_code: bool
) -> Store:
    """The store of this experiment, made if need be. `inputs` is the digest of the inputs."""
    folder = Path(folder)
    manifest = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": _releases(),
        "num_members": size,
        "inputs": inputs,
        "program": member.digest,
        "values": _outline(member.names),
        "arrays": [column._asdict() for column in member.columns],
    }
    if not (folder / MANIFEST).exists():
        if folder.is_file() or any(folder.glob(CHUNKS)):
            raise ValueError(
                f"{folder} is neither a store nor a folder free for one. Pick another."
            )
        folder.mkdir(parents=True, exist_ok=True)
        with atomic_write(folder / MANIFEST) as file:
            file.write(json.dumps(manifest, indent=1).encode())
    store = Store(folder)
    if difference := _difference(store.manifest, manifest, check_code):
        raise ValueError(
            f"{folder} holds a different experiment: {difference} To start afresh, pick another "
            "folder. ajcjax.load_batch reads what this one holds."
        )
    return store


def _difference(old: dict[str, Any], new: dict[str, Any], check_code: bool) -> str | None:
    if old["inputs"] != new["inputs"]:
        return "the inputs, or their dtypes, differ."
    if old["arrays"] != new["arrays"]:
        return "the function returns other arrays."
    if not check_code or old["program"] == new["program"]:
        return None
    if old.get("written_by") == new["written_by"]:
        return "the function's code, or a number that it closes over, differs."
    return (
        f"either the function differs, or only the libraries do (then {old.get('written_by')}; now "
        f"{new['written_by']}). If the function is unchanged, resume with check_code=False."
    )


def _releases() -> str:
    from .. import __version__  # defined only once the package has been imported

    return f"ajcjax {__version__}, jax {jax.__version__}, equinox {metadata.version('equinox')}"


def _outline(names: PyTree) -> Any:
    """A pytree of names in JSON's terms."""
    if names is None or isinstance(names, str):
        return names
    children = jax.tree.leaves_with_path(names, is_leaf=lambda node: node is not names)
    if type(names) in (tuple, list):
        return [_outline(child) for _, child in children]
    return {jax.tree_util.keystr(path, simple=True): _outline(child) for path, child in children}


def _assemble(outline: Any, table: Table) -> PyTree:
    if isinstance(outline, list):
        return tuple(_assemble(child, table) for child in outline)
    if isinstance(outline, dict):
        return {key: _assemble(child, table) for key, child in outline.items()}
    return None if outline is None else table[outline]


@contextlib.contextmanager
def _reading(path: Path, remedy: str = "Restore it, or pick another folder.") -> Iterator[None]:
    try:
        yield
    except (ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} cannot be used ({error}). {remedy}") from error
