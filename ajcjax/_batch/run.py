"""The loop over the chunks of an experiment."""

import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import PyTree
from tqdm import tqdm

from .._inputs import as_count
from .._status import Status
from .devices import Runner, fitting_runner
from .fingerprint import arrays_digest
from .member import Member, host_inputs
from .processes import Team
from .results import BatchResult, Table, blank_table, fill_rows
from .store import open_store


def run_batch(
    function: Callable[[Any], PyTree],
    inputs: PyTree,
    *,
    chunk_size: int | None = None,
    store: str | os.PathLike | None = None,
    check_code: bool = True,
    progress: bool = True,
    devices: Sequence[Any] | None = None,
) -> BatchResult:
    """`jax.vmap(function)(inputs)` for any number of members: in chunks, over all devices.

    A member fails, and spoils no other, if it returns a result without success or any other
    array with NaN, or if a solve raises. Solves with `throw=False` are faster here: a chunk in
    which one raises is run again, member by member.

    After `jax.distributed.initialize`, make the same call in every process. Each gets all results.

    Args:
        function: Maps one member's inputs to a pytree of arrays. JAX must be able to trace it.
        inputs: An array, or a tuple, dict or module of arrays, with one row for each member.
            Leaves that are no arrays reach every member as they are.
        chunk_size: The members run at once, on all devices together. By default it is chosen
            from the memory that the compiled program needs.
        store: A folder in which each chunk is saved. The same call resumes from it, and a
            different experiment is refused. `load_batch` reads it.
        check_code: False resumes a store although the traced function has changed, as it may
            when ajcjax or JAX is upgraded. The inputs must still be the same.
        progress: Show a progress bar on standard error.
        devices: The devices to use; by default `jax.devices()`.
    """
    chunk_size = None if chunk_size is None else as_count(chunk_size, "chunk_size")
    team, saved = Team(devices), None
    with team.failing_together():
        arrays = host_inputs(inputs)
        member = Member(function, inputs, arrays)
        size, digest = len(arrays[0]), arrays_digest(arrays)
    team.require_same(f"{digest}{member.digest}{chunk_size or 0:020d}")
    with team.failing_together():
        table = blank_table(member.columns, size, Status.NOT_RUN)
        if store is not None and team.rank == 0:
            saved = open_store(store, member, size, digest, check_code)
            table = saved.read()
    team.copy_from_first(table)

    pending = np.flatnonzero(table["status"] == Status.NOT_RUN)
    failed = np.count_nonzero(table["status"]) - len(pending)
    hidden = not progress or team.rank > 0
    with tqdm(total=size, initial=size - len(pending), unit="member", disable=hidden) as bar:
        for members, rows in _chunks(team, member, arrays, pending, chunk_size):
            fill_rows(table, members, rows)
            with team.failing_together():
                if saved is not None:
                    saved.write(members, rows)
            failed += np.count_nonzero(rows["status"])
            bar.set_postfix_str(f"{failed} failed", refresh=False)
            bar.update(len(members))
    return BatchResult(member.unflatten(table), table["status"])


def _chunks(
    team: Team, member: Member, arrays: list[np.ndarray], pending: np.ndarray, size: int | None
) -> Iterator[tuple[np.ndarray, Table]]:
    """Each chunk's members and results.

    Chunks follow from the whole batch, not from what is left, so a resumed run rounds alike.
    """
    if len(pending) == 0:
        return
    num_devices, total = team.size * len(team.devices), len(arrays[0])
    with team.failing_together():
        if size is None:
            runner = fitting_runner(member, team.devices, -(-total // num_devices))
        else:
            runner = Runner(member, team.devices, -(-min(size, total) // num_devices))
    size = size or num_devices * int(team.gather(runner.width).min())
    for start in range(0, len(pending), size):
        members = pending[start : start + size]
        share = -(-len(members) // team.size)
        with team.failing_together():
            rows = runner(arrays, np.resize(members, (team.size, share))[team.rank])
        yield members, {name: array[: len(members)] for name, array in team.join(rows).items()}
