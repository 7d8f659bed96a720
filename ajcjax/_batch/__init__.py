"""Experiments too big for one `vmap`: in chunks, over all devices, saved as they go."""

from .results import BatchResult
from .run import run_batch
from .store import load_batch

__all__ = ["BatchResult", "load_batch", "run_batch"]
