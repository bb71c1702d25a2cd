"""Calls METIS, in a process of its own.

METIS reports its errors to itself by SIGTERM, so while it runs it replaces that signal's handler for all threads. Its
handler jumps out of whatever the thread that gets the signal is doing, which may abort the process. Blocking the signal
is no cure where there are threads that we did not start. The child has just one, and begins with the signal blocked.
"""

from __future__ import annotations

import contextlib
import select
import signal
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from qneig.linalg import deadline
from qneig.linalg.sparse import Array

# The child imports only the compiled part of PyMetis, so it starts in a hundredth of a second. It sends the size of
# METIS's integers, reads the graph, and sends the order.
_PROGRAM = """
import sys
sys.path.insert(0, sys.argv[1])
import _internal as metis
size, source, sink = metis._idx_type_width() // 8, sys.stdin.buffer, sys.stdout.buffer
sink.write(bytes([size]))
sink.flush()
graph = [memoryview(source.read(size * int(count))).cast("l" if size == 8 else "i") for count in sys.argv[2:]]
sink.write(metis.edge_nd(*graph, None, metis.Options())[0])
"""

# More than METIS needs.
_BYTES_PER_EDGE = 200


def available() -> bool:
    """PyMetis has no wheels for some platforms, so it is not installed there."""
    return find_spec("pymetis") is not None


def nested_dissection(indptr: Array, indices: Array) -> Array:
    """The order for a graph. It is found in this process only if no child can do it, as in a frozen application."""
    is_python = not getattr(sys, "frozen", False) and Path(sys.executable or "").name.lower().startswith("python")
    if is_python and hasattr(signal, "pthread_sigmask"):
        with contextlib.suppress(OSError):
            if len(order := _in_child(indptr, indices)) == len(indptr) - 1:
                return order
    return _in_this_process(indptr, indices)


def _in_child(indptr: Array, indices: Array) -> Array:
    """The order is cut short if the child fails."""
    spec, pipe = find_spec("pymetis"), subprocess.PIPE
    assert spec and spec.origin
    arguments = map(str, (Path(spec.origin).parent, len(indptr), len(indices)))
    with contextlib.ExitStack() as stack:
        # The child inherits this mask, so a signal to the whole job leaves its fate to this process.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, ())
        try:
            signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGTERM, signal.SIGUSR1})
            command = [sys.executable, "-I", "-S", "-c", _PROGRAM, *arguments]
            child = stack.enter_context(subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL))
            stack.callback(child.kill)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        assert child.stdin and child.stdout
        if not (size := child.stdout.read(1)):
            return np.empty(0, int)
        for array in (indptr, indices):
            child.stdin.write(np.ascontiguousarray(array, f"i{size[0]}").data)
        child.stdin.close()
        while not select.select([child.stdout], [], [], 0.1)[0]:
            deadline.check()
        return np.frombuffer(child.stdout.read(size[0] * (len(indptr) - 1)), f"i{size[0]}")


def _in_this_process(indptr: Array, indices: Array) -> Array:
    """METIS takes a real SIGTERM for an error of its own. If the process survives that, we pass the signal on."""
    import pymetis

    graph = pymetis.CSRAdjacency(*(array.astype(pymetis.zero_copy_dtype(), copy=False) for array in (indptr, indices)))
    try:
        return np.asarray(pymetis.nested_dissection(graph)[0])
    except RuntimeError:
        if hasattr(signal, "pthread_sigmask"):  # METIS jumps out of its handler, which leaves the signal blocked.
            signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGTERM, signal.SIGABRT})
        np.empty(_BYTES_PER_EDGE * len(indices), np.uint8)  # If memory ran out instead, this raises MemoryError.
        signal.raise_signal(signal.SIGTERM)
    return np.asarray(pymetis.nested_dissection(graph)[0])  # The signal's handler has let the process go on.
