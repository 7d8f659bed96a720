"""Finding the compiled kernels, which are absent if no compiler worked at installation."""

import _signal  # type: ignore
import ctypes
import importlib.metadata
import os
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import jax

from .._support.operation import Target

CELL_TARGET, SERIES_TARGET = "ajcjax_cell_v1", "ajcjax_series_v1"
FLIPS_TARGET, POLL_TARGET = "ajcjax_flips_v1", "ajcjax_poll_v1"
_TARGETS = CELL_TARGET, SERIES_TARGET, FLIPS_TARGET, POLL_TARGET
_SWITCH = "AJCJAX_KERNELS"  # "0" turns them off; an instruction set's name asks for that one


def _folders() -> Iterator[Path]:
    yield Path(__file__).parent
    # An editable installation keeps the libraries apart from the source.
    for installed in importlib.metadata.distributions(name="ajcjax"):
        yield Path(str(installed.locate_file("ajcjax/_kernels")))


def _load(folder: Path, instruction_set: str) -> ctypes.CDLL | None:
    """One that was built from older source, and so lacks an entry point, is passed over."""
    try:
        library = ctypes.CDLL(str(folder / f"kernels-{instruction_set}.so"))
    except OSError:
        return None
    return library if all(hasattr(library, target) for target in _TARGETS) else None


@cache
def instruction_set() -> str | None:
    """That of the kernels in use, if there are any. The first call makes them known to XLA."""
    wanted = os.environ.get(_SWITCH, "")
    for folder in _folders() if wanted != "0" else ():
        if (generic := _load(folder, "generic")) is not None:
            break
    else:
        return None
    generic.ajcjax_instruction_set.restype = ctypes.c_char_p
    known = ["avx512", "avx2", "generic"]
    usable = known[known.index(generic.ajcjax_instruction_set().decode()) :]
    name = wanted if wanted in usable else usable[0]
    if (library := _load(folder, name)) is None:
        name, library = "generic", generic
    for target in _TARGETS:
        jax.ffi.register_ffi_target(target, jax.ffi.pycapsule(library[target]), "cpu")
    _connect(library)
    return name


def _connect(library: ctypes.CDLL) -> None:
    """Fill in `Python` of `interrupts.h`."""
    names = "Py_IsInitialized PyGILState_Ensure PyGILState_Release PyObject_CallFunction Py_DecRef"
    fields = [ctypes.cast(ctypes.pythonapi[name], ctypes.c_void_p).value for name in names.split()]
    fields += id(_signal.getsignal), id(_signal.default_int_handler)
    library.ajcjax_connect((ctypes.c_void_p * len(fields))(*fields))


def runs_kernels(target: Target) -> bool:
    """An exported program must run without this package."""
    return target.platform == "cpu" and not target.is_exported and instruction_set() is not None


def describe_backend() -> str:
    if (name := instruction_set()) is not None:
        return f"compiled CPU kernels, {name}"
    if os.environ.get(_SWITCH) == "0":
        return f"plain JAX, as {_SWITCH}=0"
    return "plain JAX; the faster CPU kernels need a C++ compiler"
