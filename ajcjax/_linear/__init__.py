"""Linear solvers in plain JAX: they batch, and run on any device with no callback."""

from .elimination import Factors, factorise
from .krylov import bicgstab
from .plan import Plan, choose_plan

__all__ = ["Factors", "Plan", "bicgstab", "choose_plan", "factorise"]
