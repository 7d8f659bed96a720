"""Reading a protocol back from a saved archive or a table."""

import os

import jax
import jax.numpy as jnp
import numpy as np

from .._files import read_table
from .._files.arrays import is_binary, read_matrix
from .._files.source import Source
from .curves import DEGREES
from .limits import SIGNS
from .protocol import VERSIONS, Protocol

_ARRAYS = ("times", "values", "bounds", "degree", "monotone", "fixed_ends", "free_times")


def read_protocol(
    path: str | os.PathLike, *, encoding: str | None = None, decimal: str | None = None
) -> Protocol:
    """A protocol from `Protocol.save`, or from a text table such as `protocol.csv`.

    A table has a column of times (the one named so, else the first) and one for each component.
    It is linear between rows, and a repeated time is a jump.

    Args:
        encoding, decimal: For a table, as in `read_landscape`.
    """
    source = Source(path, encoding, decimal)
    if is_binary(source):
        return _from_archive(source)
    _, table, lines = read_table(path, encoding=encoding, decimal=decimal)
    times, values = table[:, 0], table[:, 1:]
    if values.size == 0:
        raise source.error("A protocol needs a column of times and one of values.", lines[0])
    if (broken := ~np.isfinite(table).all(axis=1)).any():
        raise source.error("A protocol's times and values must be finite.", lines[broken][0])
    if (backwards := np.diff(times) < 0).any():
        raise source.error("The time goes back. Sort the rows by time.", lines[1:][backwards][0])
    if times[0] == times[-1]:
        raise source.error("A protocol needs rows at two different times at least.", lines[-1])
    return Protocol(times, values[:, 0] if values.shape[1] == 1 else values)


def _from_archive(source: Source) -> Protocol:
    if not source.data.startswith(b"PK") or b"protocol_version.npy" not in source.data:
        raise source.error("This is neither a file from Protocol.save nor a text table.")
    version = read_matrix(source, "protocol_version").tolist()
    if version not in VERSIONS.values():
        raise source.error(
            f"This protocol has format version {version}, but only 1 and 2 are known here. "
            "Upgrade ajcjax."
        )
    arrays = {name: read_matrix(source, name) for name in _ARRAYS}
    arrays["periodic"] = read_matrix(source, "periodic") if version > 1 else np.array(False)
    try:
        return _restore(**arrays)
    except (ValueError, TypeError, IndexError, KeyError) as error:
        raise source.error(f"The protocol is damaged ({error}). Save it again.") from error


def _restore(times: np.ndarray, values: np.ndarray, bounds: np.ndarray, **options) -> Protocol:
    """Through the constructor, which checks what the file holds."""
    if times.ndim > 1:
        members = (
            _restore(*member, **options) for member in zip(times, values, bounds, strict=True)
        )
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *members)
    kinds, words = ({code: name for name, code in codes.items()} for codes in (DEGREES, SIGNS))
    first, last = options["fixed_ends"]
    return Protocol(
        times,
        values,
        kind=kinds[int(options["degree"])],
        bounds=tuple(bounds),
        monotone=np.vectorize(words.__getitem__, [object])(options["monotone"]).tolist(),
        ends=(values[0] if first else None, values[-1] if last else None),
        free_times=bool(options["free_times"]),
        periodic=bool(options["periodic"]),
    )
