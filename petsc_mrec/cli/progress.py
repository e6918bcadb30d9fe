"""A progress bar on a terminal. It appears only once the work has lasted a moment, and leaves nothing behind."""

import itertools
import re
import shutil
import sys
import threading
import time

from ..compat import MPI, PETSc

_SECONDS_BEFORE_SHOWING = 0.5
_SECONDS_BETWEEN_UPDATES = 0.1
_BAR_WIDTH = 20
_OPEN_ROWS = re.compile(r"(\d+) of (\d+) rows open")


class Progress:
    """A context manager. Call it with what is being done, and the fraction that is done if that is known."""

    def __init__(self) -> None:
        monitored = any("monitor" in name or name.startswith("ksp_view") for name in PETSc.Options().getAll())
        self._shown = MPI.COMM_WORLD.rank == 0 and sys.stderr.isatty() and not monitored
        self._state: tuple[str, float | None] = "", None
        self._finished = threading.Event()
        self._painter = threading.Thread(target=self._paint, daemon=True)

    def __call__(self, doing: str, fraction: float | None = None) -> None:
        if found := _OPEN_ROWS.search(doing):
            fraction = 1 - int(found[1]) / int(found[2])
        self._state = doing, fraction

    def _paint(self) -> None:
        started = time.monotonic()
        for tick in itertools.count():
            if self._finished.wait(_SECONDS_BETWEEN_UPDATES if tick else _SECONDS_BEFORE_SHOWING):
                break
            doing, fraction = self._state
            bar = (
                " " * (tick % _BAR_WIDTH) + "#"
                if fraction is None
                else "#" * round(_BAR_WIDTH * min(max(fraction, 0), 1))
            )
            line = f"[{bar:<{_BAR_WIDTH}}] {time.monotonic() - started:3.0f} s  {doing}"
            print(f"\r{line[: shutil.get_terminal_size().columns - 1]}\x1b[K", end="", file=sys.stderr, flush=True)
        if tick:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)

    def __enter__(self) -> "Progress":
        if self._shown:
            self._painter.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._finished.set()
        if self._shown:
            self._painter.join()
