"""Reading models and landscapes from users' files."""

from .landscape import read_landscape
from .model import read_model
from .table import read_table

__all__ = ["read_landscape", "read_model", "read_table"]
