"""Reaction networks: from equations to a master equation on the states that matter."""

from .chain import Truncation
from .equations import reactions
from .system import Reactions

__all__ = ["Reactions", "Truncation", "reactions"]
