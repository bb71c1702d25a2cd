"""``qneig compile``: fills the kernel cache."""

import signal

import click

from qneig.cli.options import Count
from qneig.display import console


@click.command("compile", short_help="Fill the kernel cache, for images and clusters.")
@click.option("--processes", type=Count(1), metavar="N", help="How many compile at once.  [default: the cores]")
@click.option("-q", "--quiet", is_flag=True, help="Show no progress.")
def compile_command(processes: int | None, quiet: bool) -> None:
    """Compile the kernels now, so that no solve has to wait for them.

    They are kept beside the package, or in your cache folder if the package is read-only, or in NUMBA_CACHE_DIR.
    The cache may then be made read-only. It serves machines with the same kind of processor.
    """
    from concurrent.futures import ProcessPoolExecutor
    from multiprocessing import active_children, get_context

    from qneig.api.progress import Progress
    from qneig.api.rehearsal import PARTS
    from qneig.jit.store import can_save
    from qneig.linalg.machine import cores

    if not can_save():
        raise ValueError("no folder for the kernel cache can be written: set NUMBA_CACHE_DIR to one that can.")
    progress, seconds = Progress(quiet), 0.0
    processes = min(processes or cores(), len(PARTS))
    # Ctrl-C reaches the workers too, and ends them without a word.
    pool = ProcessPoolExecutor(processes, get_context("spawn"), signal.signal, (signal.SIGINT, signal.SIG_DFL))
    try:
        with progress.showing("compiling"):
            for done, taken in enumerate(pool.map(_rehearse, PARTS), 1):
                seconds += taken
                progress.update(f"compiling, {done}/{len(PARTS)} done")
    except BaseException:
        for worker in active_children():  # A signal may have reached this process alone.
            worker.terminate()
        raise
    finally:
        pool.shutdown(cancel_futures=True)
    console.show("The kernels are compiled and cached." if seconds else "The kernels were already in the cache.")


def _rehearse(part: str) -> float:
    from qneig.api.rehearsal import rehearse
    from qneig.jit.notice import on_compile

    with on_compile(lambda: None):  # The command shows its own progress.
        return rehearse(part)
