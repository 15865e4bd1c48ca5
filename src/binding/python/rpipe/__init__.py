"""Restart points for petsc4py programs: after a death, or at the next submission, the job goes on from its latest step.

    clock = {"step": 0, "time": 0.0}
    rpipe.keep("u", u)
    rpipe.keep("clock", clock)
    while clock["step"] < steps:
        rpipe.restart_point(comm)
        ...

Importing this does not start PETSc. RPipe's manual has the rest, in restart-points.md.
"""
from __future__ import annotations

import ctypes
import dataclasses
import enum
import functools
import io
import numbers
import os
import pickle
import types
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from petsc4py import PETSc

__all__ = ["keep", "register", "restart_point"]

_SONAME = "librpipe.so.0"
# What is kept has one size in every launch, so plain values get fixed room.
_ROOM = 65536


@functools.lru_cache(maxsize=None)
def _library() -> ctypes.CDLL:
    """The copy that rpipe-run has loaded, or else the one that was installed with this package."""
    from petsc4py import PETSc  # noqa: F401 (it starts PETSc, which loads the plugin)

    try:
        library = ctypes.CDLL(_SONAME, os.RTLD_NOLOAD)
    except OSError:
        beside = Path(__file__).absolute().parents[3] / _SONAME
        library = ctypes.CDLL(str(beside) if beside.exists() else _SONAME)
    started = ctypes.c_int(0)
    library.PetscInitialized(ctypes.byref(started))
    if not started.value:
        raise RuntimeError("RPipe's PETSc is not running: petsc4py has ended, or uses another PETSc than RPipe does")
    return library


def _call(function: str, *arguments: object) -> None:
    from petsc4py import PETSc

    error = getattr(_library(), function)(*arguments)
    if error:
        raise PETSc.Error(error)


class _Kept:
    """Holds a thing for as long as the library has its address."""

    def __init__(self, name: str, thing: Any) -> None:
        self.name, self.thing = name, thing

    def pack(self) -> None:
        """Comes before each restart point."""

    def unpack(self) -> None:
        """Comes after one that has restored."""


class _Vector(_Kept):
    def __init__(self, name: str, thing: PETSc.Vec) -> None:
        super().__init__(name, thing)
        self.handle = ctypes.c_void_p(thing.handle)
        _call("RPipeKeepVec", name.encode(), ctypes.byref(self.handle))

    def pack(self) -> None:
        self.handle.value = self.thing.handle  # 0 once it is destroyed


class _Array(_Kept):
    def __init__(self, name: str, thing: memoryview) -> None:
        super().__init__(name, thing)
        if thing.readonly or not thing.contiguous or getattr(getattr(thing.obj, "dtype", None), "hasobject", False):
            raise TypeError(f'cannot keep "{name}": an array must be writable and contiguous, and hold no objects')
        in_c_order = thing if thing.c_contiguous else self.thing.obj.T
        self.bytes = (ctypes.c_char * thing.nbytes).from_buffer(in_c_order)
        _call("RPipeKeepData", name.encode(), self.bytes, ctypes.c_size_t(thing.nbytes))


def _is_plain(value: object) -> bool:
    if isinstance(value, (tuple, frozenset)):
        return all(map(_is_plain, value))
    is_numpy_scalar = any(kind.__module__ == "numpy" and kind.__name__ == "generic" for kind in type(value).__mro__)
    return value is None or is_numpy_scalar or isinstance(value, (numbers.Number, str, bytes, enum.Enum))


class _Values(_Kept):
    def __init__(self, name: str, thing: dict[Any, Any] | list[Any]) -> None:
        super().__init__(name, thing)
        self.bytes, self.used, self.fits = ctypes.create_string_buffer(_ROOM), 0, True
        self.check()
        size = len(self.pickled())
        if size > _ROOM:
            raise ValueError(f'cannot keep "{name}": its values take {size} bytes of {_ROOM}; keep them in an array')
        self.offer()

    def check(self) -> None:
        """Restoring replaces the values, so the program's other references to a mutable one would go stale."""
        for key, value in self.thing.items() if isinstance(self.thing, dict) else enumerate(self.thing):
            if not _is_plain(value):
                raise TypeError(f'cannot keep "{self.name}": its {key!r} is a {type(value).__name__}, not a plain '
                                "value; keep that under a name of its own")

    def offer(self) -> None:
        """The library stores no point while a name is missing."""
        _call("RPipeKeepData", self.name.encode(), self.bytes if self.fits else None, ctypes.c_size_t(_ROOM))

    def pickled(self) -> bytes:
        file = io.BytesIO()
        pickler = pickle.Pickler(file, protocol=4)
        pickler.fast = True  # equal values then have equal bytes on all ranks
        pickler.dump(self.thing)
        return file.getvalue()

    def pack(self) -> None:
        if not self.used:  # it may have been filled since keep()
            self.check()
        pickled = self.pickled()
        if self.fits != (len(pickled) <= _ROOM):
            self.fits = not self.fits
            self.offer()
            if not self.fits:
                warnings.warn(f'RPipe: "{self.name}" has outgrown its {_ROOM} bytes; keep it in an array', stacklevel=3)
        if self.fits:
            padded = pickled.ljust(self.used, b"\0")
            ctypes.memmove(self.bytes, padded, len(padded))
            self.used = len(pickled)

    def unpack(self) -> None:
        values = pickle.loads(self.bytes.raw)
        self.used = _ROOM
        self.thing.clear()
        (self.thing.update if isinstance(self.thing, dict) else self.thing.extend)(values)


_kept: dict[str, _Kept] = {}


def register() -> None:
    """Registers RPipe's solvers and its TS trajectory, as rpipe-run does itself."""
    _call("RPipeRegister")


def keep(name: str, thing: object) -> None:
    """Names a part of the program's state, which restart_point() stores, and restores in place. None forgets the name.

    The thing is a PETSc.Vec, ghosted or not; a NumPy array, or another writable buffer; or a dict, list,
    SimpleNamespace or dataclass of plain values: numbers, strings, None, and tuples of them. Every rank keeps the
    same names.
    """
    from petsc4py import PETSc

    if thing is None:
        _call("RPipeKeepData", name.encode(), None, ctypes.c_size_t(0))
        _kept.pop(name, None)
    elif isinstance(thing, PETSc.Vec):
        _kept[name] = _Vector(name, thing)
    elif isinstance(thing, (dict, list)):
        _kept[name] = _Values(name, thing)
    elif isinstance(thing, types.SimpleNamespace) or (dataclasses.is_dataclass(thing) and not isinstance(thing, type)):
        _kept[name] = _Values(name, vars(thing))
    else:
        try:
            view = memoryview(thing)  # type: ignore[arg-type]
        except TypeError:
            raise TypeError(f'cannot keep "{name}": a {type(thing).__name__} cannot be restored in place; keep a Vec, '
                            "an array, or a dict that holds it") from None
        _kept[name] = _Array(name, view)


def restart_point(comm: Any = None) -> bool:
    """Marks the place in the loop from which a later launch of the job can go on. Collective.

    comm is of petsc4py or mpi4py, and PETSc.COMM_WORLD by default. The first call of a launch restores what is kept if
    the job has a point, and then returns True. Every other call stores a point if one is due.
    """
    from petsc4py import PETSc

    # An MPI_Comm is an int or a pointer, by the MPI. Either fits here, and the PETSc object knows which.
    carrier = PETSc.IS().create(PETSc.COMM_WORLD if comm is None else comm)
    handle, restored = ctypes.c_void_p(), ctypes.c_int(0)
    try:
        _call("PetscObjectGetComm", ctypes.c_void_p(carrier.handle), ctypes.byref(handle))
        for kept in _kept.values():
            kept.pack()
        _call("RPipeRestartPoint", handle, ctypes.byref(restored))
    finally:
        carrier.destroy()
    if restored.value:
        for kept in _kept.values():
            kept.unpack()
    return bool(restored.value)
