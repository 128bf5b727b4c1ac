"""Calls the functions of a compiled AMPL library, as the AMPL Solver Library's funcadd.h lays down.

Pyomo can call them too, but it ignores `Errmsg`, and passes neither `funcinfo` nor the exports.
"""

from __future__ import annotations

import atexit
import ctypes
import itertools
import os
import threading
from collections.abc import Callable, Sequence
from ctypes import CFUNCTYPE, POINTER, c_char_p, c_double, c_int, c_long, c_size_t, c_void_p
from dataclasses import dataclass
from functools import cache
from typing import Any

_ASL_DATE = 20160307  # libraries look at it to learn which exports there are
_UNBUFFERED = 4 if os.name == "nt" else 2  # _IONBF

# The members of AmplExports, in order. All but ASLdate are pointers.
_EXPORTS = """
    StdErr Addfunc ASLdate FprintF PrintF SprintF VfprintF VsprintF Strtod Crypto asl AtExit AtReset
    Tempmem Add_table_handler Private Qsortv StdIn StdOut Clearerr Fclose Fdopen Feof Ferror Fflush
    Fgetc Fgets Fileno Fopen Fputc Fputs Fread Freopen Fscanf Fseek Ftell Fwrite Pclose Perror Popen
    Puts Rewind Scanf Setbuf Setvbuf Sscanf Tempnam Tmpfile Tmpnam Ungetc AI Getenv Breakfunc
    Breakarg SnprintF VsnprintF Addrand Addrandinit
""".split()
_UNSET = ("asl", "Private", "AI", "Breakfunc", "Breakarg")


class _Exports(ctypes.Structure):
    """funcadd.h's `AmplExports`: the services that a library may call."""

    _fields_ = tuple((name, c_long if name == "ASLdate" else c_void_p) for name in _EXPORTS)


class _Arglist(ctypes.Structure):
    """funcadd.h's `arglist`: the arguments and results of one call."""

    _fields_ = (
        ("n", c_int),
        ("nr", c_int),
        ("at", POINTER(c_int)),
        ("ra", POINTER(c_double)),
        ("sa", POINTER(c_char_p)),
        ("derivs", POINTER(c_double)),
        ("hes", POINTER(c_double)),
        ("dig", c_char_p),
        *((name, c_void_p) for name in ("funcinfo", "AE", "f", "tva")),
        ("Errmsg", c_char_p),
        ("TMI", c_void_p),
        ("Private", c_void_p),
        *((name, c_int) for name in ("nin", "nout", "nsin", "nsout")),
    )


_Function = CFUNCTYPE(c_double, POINTER(_Arglist))
_ExitFunction = CFUNCTYPE(None, c_void_p)
_Comparison = CFUNCTYPE(c_int, c_void_p, c_void_p, c_void_p)

_lock = threading.RLock()
_call_numbers = itertools.count(1)
_temporary: dict[int | None, list[Any]] = {}  # Tempmem's blocks, by the TMI of a running call


class Undefined(ArithmeticError):
    """The function has set `Errmsg`."""


class NotInLibrary(ValueError, RuntimeError):
    """Pyomo raises the second of these."""


@dataclass
class Evaluation:
    """Derivatives are in the real arguments; None where the function says that it has none."""

    value: float
    gradient: list[float] | None
    hessian: list[float] | None  # entry (i, j), for i ≤ j, is at i + j(j + 1)/2


@dataclass
class _Registration:
    """What a library has passed to `addfunc` for one function."""

    function: Any
    arguments: int  # exactly so many; or if negative, at least −(arguments + 1)
    funcinfo: int | None


class Library:
    """One loaded library, with the functions that it has registered."""

    def __init__(self, path: str) -> None:
        self.path, self.binary = path, ctypes.CDLL(path)
        self.functions: dict[str, _Registration] = {}
        self._exit_functions: dict[tuple[int, int | None], None] = {}
        self._callbacks: list[Any] = []  # ctypes frees a callback with its Python object
        self.exports = _Exports()
        self._fill_exports()
        self.register()
        atexit.register(self._run_exit_functions)

    def register(self) -> None:
        entry = getattr(self.binary, "funcadd_ASL", None) or getattr(self.binary, "funcadd", None)
        if entry is None:
            raise NotInLibrary(f"{self.path} is no AMPL library: it lacks funcadd_ASL.")
        with _lock:
            CFUNCTYPE(None, c_void_p)(_address(entry))(ctypes.addressof(self.exports))

    def check(self, name: str, arguments: int) -> None:
        if name not in self.functions:
            raise NotInLibrary(
                f"{self.path} has no function {name!r}; it has {', '.join(self.functions)}."
            )
        declared = self.functions[name].arguments
        if arguments < (least := declared if declared >= 0 else -declared - 1):
            raise NotInLibrary(f"{name} needs {least} arguments, but is given {arguments}.")

    def evaluate(
        self, name: str, arguments: Sequence[Any], order: int = 0, is_fixed: Sequence[bool] = ()
    ) -> Evaluation:
        """With derivatives up to `order`, which are not needed in the real arguments `is_fixed`."""
        reals, strings, places = _sorted_by_type(arguments)
        registration, count, number = self.functions[name], len(reals), next(_call_numbers)
        gradient = (c_double * count)() if order >= 1 else None
        hessian = (c_double * (count * (count + 1) // 2))() if order >= 2 else None
        arglist = _Arglist(
            n=len(places),
            nr=count,
            at=(c_int * len(places))(*places),
            ra=(c_double * count)(*reals),
            sa=(c_char_p * len(strings))(*strings),
            derivs=gradient,
            hes=hessian,
            dig=bytes(is_fixed) or None,
            funcinfo=registration.funcinfo,
            AE=ctypes.addressof(self.exports),
            TMI=number,
        )
        try:
            value = registration.function(arglist)
            error = arglist.Errmsg  # it may lie in temporary memory
        finally:
            _temporary.pop(number, None)
        # A leading ' disowns the first derivatives, and a leading " the second.
        if error is not None and not error.startswith((b"'", b'"')):
            raise Undefined(error.decode(errors="replace").strip() or "it has reported an error")
        has_gradient = gradient is not None and not (error and error.startswith(b"'"))
        return Evaluation(
            value,
            list(gradient or ()) if has_gradient else None,
            list(hessian) if hessian is not None and error is None else None,
        )

    def _fill_exports(self) -> None:
        pointer = c_void_p
        own: dict[str, tuple[Callable[..., Any], Any, tuple[Any, ...]]] = {
            "Addfunc": (self._add, None, (c_char_p, pointer, c_int, c_int, pointer)),
            "Addrand": (
                self._add_random,
                None,
                (c_char_p, pointer, pointer, c_int, c_int, pointer),
            ),
            "Addrandinit": (_seed, None, (pointer, pointer, pointer)),
            "AtExit": (self._at_exit, None, (pointer, pointer, pointer)),
            "AtReset": (self._at_exit, None, (pointer, pointer, pointer)),
            "Tempmem": (_allocate, pointer, (pointer, c_size_t)),
            "Qsortv": (_sort, None, (pointer, c_size_t, c_size_t, pointer, pointer)),
            # As in any solver, there are no tables and no encryption.
            "Add_table_handler": (lambda: None, None, ()),
            "Crypto": (lambda: None, pointer, ()),
        }
        addresses = _streams() | {"ASLdate": _ASL_DATE} | dict.fromkeys(_UNSET)
        for name, (function, result, arguments) in own.items():
            self._callbacks.append(CFUNCTYPE(result, *arguments)(function))
            addresses[name] = _address(self._callbacks[-1])
        for name in _EXPORTS:
            address = addresses[name] if name in addresses else _address(_c_function(name.lower()))
            setattr(self.exports, name, address)

    def _add(self, name: bytes, function: int, kind: int, arguments: int, info: int | None) -> None:
        self.functions[name.decode()] = _Registration(_Function(function), arguments, info)

    def _add_random(self, name: bytes, function: int, inverse_cdf: int, *rest: Any) -> None:
        self._add(name, function, *rest)

    def _at_exit(self, exports: int, function: int, argument: int | None) -> None:
        self._exit_functions[function, argument] = None

    def _run_exit_functions(self) -> None:
        while self._exit_functions:
            (function, argument), _ = self._exit_functions.popitem()
            _ExitFunction(function)(argument)


_libraries: dict[str, Library] = {}


def loaded(path: str) -> Library:
    with _lock:
        if path not in _libraries:
            _libraries[path] = Library(path)
        return _libraries[path]


def register_all() -> None:
    """Before each solve: a library may keep the exports, and Pyomo gives it a set of its own."""
    for library in list(_libraries.values()):
        library.register()


def _sorted_by_type(arguments: Sequence[Any]) -> tuple[list[float], list[bytes], list[int]]:
    """The reals, the strings, and `at`: a real's place, or −1 less a string's place."""
    reals, strings, places = list[float](), list[bytes](), list[int]()
    for argument in arguments:
        if isinstance(argument, (str, bytes)):
            places.append(-1 - len(strings))
            strings.append(argument.encode() if isinstance(argument, str) else argument)
        else:
            places.append(len(reals))
            reals.append(argument)
    return reals, strings, places


def _allocate(call: int | None, size: int) -> int:
    block = (ctypes.c_longdouble * (size // ctypes.sizeof(ctypes.c_longdouble) + 1))()  # aligned
    _temporary.setdefault(call, []).append(block)
    return ctypes.addressof(block)


def _seed(exports: int, setter: int, argument: int | None) -> None:
    CFUNCTYPE(None, c_void_p, ctypes.c_ulong)(setter)(argument, 1)


def _sort(base: int, count: int, size: int, comparison: int, argument: int | None) -> None:
    """qsort_r differs from one C library to the next."""
    compare = _Comparison(comparison)
    bound = CFUNCTYPE(c_int, c_void_p, c_void_p)(lambda a, b: compare(a, b, argument))
    qsort = _typed("qsort", None, c_void_p, c_size_t, c_size_t, c_void_p)
    qsort(base, count, size, _address(bound))


@cache
def _c_library() -> Any:
    return ctypes.CDLL("msvcrt" if os.name == "nt" else None)


def _c_function(name: str) -> Any:
    return getattr(_c_library(), name, None) or getattr(_c_library(), f"_{name}")


def _typed(name: str, result: Any, *arguments: Any) -> Any:
    return CFUNCTYPE(result, *arguments)(_address(_c_function(name)))


@cache
def _streams() -> dict[str, int | None]:
    """C's own are macros, so the three files are opened again."""
    fdopen = _typed("fdopen", c_void_p, c_int, c_char_p)
    setvbuf = _typed("setvbuf", c_int, c_void_p, c_void_p, c_int, c_size_t)
    streams = {"StdIn": fdopen(0, b"r"), "StdOut": fdopen(1, b"w"), "StdErr": fdopen(2, b"w")}
    for stream in filter(None, streams.values()):
        setvbuf(stream, None, _UNBUFFERED, 0)
    return streams


def _address(function: Any) -> int:
    return ctypes.cast(function, c_void_p).value or 0
