"""Keeping the program's signal handlers while METIS runs.

METIS reports errors by raising signals, so each call traps SIGTERM and SIGABRT for the whole
process, with a handler that jumps into the calling thread's stack. A SIGTERM from outside then
crashes the program. METIS has no option against this, but it sets no trap when its thread's stack
of traps is full (GKlib's error.c). So we set the last trap for it, and take SIGTERM back at once.
SIGABRT stays trapped, since that is how METIS reports a lack of memory.
"""

import ctypes
import operator
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial

from equilib._support.jit import library

_MAX_JBUFS = 128  # The height of GKlib's stack of traps.
_SigAction = ctypes.c_void_p * 32  # Room for a struct sigaction, which begins with the handler.
_lock = threading.Lock()


@cache
def _libraries() -> tuple[ctypes.PyDLL, ctypes.PyDLL] | None:
    """libc and METIS, where ctypes can reach the stack of traps. Calls to them keep the GIL."""
    if sys.platform != "linux":
        return None
    metis = ctypes.PyDLL(library("pymetis._internal").__file__)
    reachable = hasattr(metis, "gk_sigtrap") and hasattr(metis, "gk_cur_jbufs")
    return (ctypes.PyDLL(None), metis) if reachable else None


@contextmanager
def handlers_kept_from_metis() -> Iterator[None]:
    """Make one call to METIS within this."""
    if (libraries := _libraries()) is None:
        yield
        return
    libc, metis = libraries

    def action(number: int) -> ctypes.Array[ctypes.c_void_p]:
        libc.sigaction(number, None, found := _SigAction())
        return found

    with _lock:
        saved = {number: action(number) for number in (signal.SIGTERM, signal.SIGABRT)}
        take_back = partial(libc.sigaction, int(signal.SIGTERM), saved[signal.SIGTERM], None)
        top = ctypes.c_int.in_dll(metis, "gk_cur_jbufs")
        before = top.value
        try:
            top.value = _MAX_JBUFS - 2
            # In one instruction of Python, so that no other thread gets a turn between the two.
            list(map(operator.call, (metis.gk_sigtrap, take_back)))  # type: ignore[arg-type]
            yield
        finally:
            if top.value == _MAX_JBUFS - 1:  # METIS was never entered.
                metis.gk_siguntrap()
            top.value = before
            for number, original in saved.items():
                if action(number)[0] == original[0]:  # METIS puts back handlers, but not flags.
                    libc.sigaction(number, original, None)


if hasattr(os, "register_at_fork"):  # Another thread may have held the lock at that moment.
    os.register_at_fork(after_in_child=lambda: globals().update(_lock=threading.Lock()))
