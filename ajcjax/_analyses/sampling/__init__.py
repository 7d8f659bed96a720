"""Sampled paths: of any generator by the temporal Gillespie algorithm, and of spins by thinning."""

from .sample import sample
from .spins import sample_spins

__all__ = ["sample", "sample_spins"]
