"""A Python function as the target of an XLA custom call, through ctypes.

The records are the beginnings of those in xla/ffi/api/c_api.h, which jaxlib ships. XLA only ever
adds fields at their ends.
"""

from __future__ import annotations

import _thread
import ctypes as c
import math
import operator
import threading
import traceback
from collections.abc import Callable, Generator
from typing import Any

import jax
import numpy as np

_METADATA_EXTENSION, _EXECUTE_STAGE = 1, 3
_CANCELLED, _UNKNOWN = 1, 2
_HEAD = {"struct_size": c.c_size_t, "extension": c.c_void_p}


def _record(**fields: Any) -> Any:
    return type("Record", (c.Structure,), {"_fields_": list(fields.items())})


def _pointers(kind: Any) -> Any:
    return c.POINTER(c.POINTER(kind))


_Buffer = _record(**_HEAD, dtype=c.c_int, data=c.c_void_p)
_Buffers = _record(**_HEAD, size=c.c_int64, types=c.c_void_p, items=_pointers(_Buffer))
_Text = _record(start=c.c_void_p, length=c.c_size_t)
_Attributes = _record(
    **_HEAD, size=c.c_int64, types=c.c_void_p, names=c.c_void_p, items=_pointers(_Text)
)
_Version = _record(**_HEAD, major=c.c_int, minor=c.c_int)
_ErrorArguments = _record(**_HEAD, message=c.c_char_p, code=c.c_int)
_Api = _record(
    **_HEAD,
    version=_Version,
    internal=c.c_void_p,
    create_error=c.CFUNCTYPE(c.c_void_p, c.POINTER(_ErrorArguments)),
)
_Metadata = _record(struct_size=c.c_size_t, version=_Version, traits=c.c_uint32)
_Extension = _record(
    struct_size=c.c_size_t, type=c.c_int, next=c.c_void_p, metadata=c.POINTER(_Metadata)
)
Frame = _record(
    **_HEAD,
    api=c.POINTER(_Api),
    context=c.c_void_p,
    stage=c.c_int,
    operands=_Buffers,
    results=_Buffers,
    attributes=_Attributes,
)


def text_of(frame: c.Structure, most: int | None = None) -> bytes:
    """The call's one attribute, or its beginning."""
    text = frame.attributes.items[0][0]
    return c.string_at(text.start, most or text.length)


def viewer(like: jax.ShapeDtypeStruct) -> Callable[[c.Structure, int], np.ndarray]:
    """(a frame's operands or results, a place) ↦ XLA's own memory, which lasts for the call."""
    shape, dtype = like.shape, like.dtype
    if not math.prod(shape):  # it may have no address
        return lambda buffers, place: np.empty(shape, dtype)
    memory = (c.c_char * (math.prod(shape) * dtype.itemsize)).from_address
    return lambda buffers, place: np.ndarray(shape, dtype, memory(buffers.items[place][0].data))


class _Interrupting(int):
    """Once ctypes has let go of it, and no more of our code can run, it presses Ctrl-C again."""

    __del__ = staticmethod(_thread.interrupt_main)


class Handler:
    """An exception in `execute` becomes an error of the jitted program, with its message.

    `load` is told of each call in a program that XLA has compiled or deserialised.
    """

    def __init__(
        self,
        name: str,
        load: Callable[[c.Structure], None],
        execute: Callable[[c.Structure], None],
    ) -> None:
        self.load, self.execute, self.api = load, execute, None
        replies = self._replies

        class InEachThread(threading.local):
            __call__ = property(operator.attrgetter("send"))

            def __init__(self) -> None:
                self.send = (generator := replies()).send
                next(generator)
                # Or else Python would set up, and then discard, a state for XLA's thread each time.
                c.pythonapi.PyGILState_Ensure()

        self._function = c.CFUNCTYPE(c.c_void_p, c.c_void_p)(InEachThread())
        stages = dict.fromkeys(("instantiate", "execute"), jax.ffi.pycapsule(self._function))
        jax.ffi.register_ffi_target(name, stages, platform="cpu")

    def _replies(self) -> Generator[int | None, int, None]:
        """ctypes would print an exception and let XLA go on with garbage, so none may escape.

        A Ctrl-C that came while XLA ran is raised at a function's very start, before any `try`. A
        generator resumes inside one.
        """
        errors: list[int] = []  # no variable may keep one alive
        while True:
            try:
                while True:
                    self._serve(Frame.from_address((yield errors.pop() if errors else None)))
            except GeneratorExit:
                return
            except KeyboardInterrupt:
                errors.append(_Interrupting(self._error(_CANCELLED, "KeyboardInterrupt")))
            except BaseException as error:
                summary = "".join(traceback.format_exception_only(error))
                errors.append(self._error(_UNKNOWN, f"{summary}\n{traceback.format_exc()}"))

    def _serve(self, frame: c.Structure) -> None:
        if frame.extension:
            extension = _Extension.from_address(frame.extension)
            if extension.type == _METADATA_EXTENSION:  # asked when the handler is registered
                metadata, self.api = extension.metadata[0], frame.api[0]
                metadata.version.major, metadata.version.minor, metadata.traits = 0, 1, 0
                return
        (self.execute if frame.stage == _EXECUTE_STAGE else self.load)(frame)

    def _error(self, code: int, message: str) -> int:
        assert self.api is not None
        text = message.encode(errors="replace")
        return self.api.create_error(_ErrorArguments(c.sizeof(_ErrorArguments), None, text, code))
