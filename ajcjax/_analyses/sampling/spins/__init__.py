"""Paths of an Ising model whose states are too many to list, and the gradient of their energy."""

from .sample import SpinSamples, sample_in_groups, sample_spins

__all__ = ["SpinSamples", "sample_in_groups", "sample_spins"]
