"""Reading models and landscapes from users' files."""

from .ising import read_ising
from .landscape import read_landscape
from .model import read_model
from .pathsample import read_network
from .reactions import read_reactions
from .schedule import read_table

__all__ = [
    "read_ising",
    "read_landscape",
    "read_model",
    "read_network",
    "read_reactions",
    "read_table",
]
