"""Progress bars, for terminals and notebooks."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from geocausal.core.runtime import Progress, silent

_PATIENCE = 2.0  # Seconds of work before a bar appears unasked.


@contextmanager
def progress_bar(
    show: bool | None, title: str, *, total: int | None = None, unit: str = "steps"
) -> Iterator[Progress]:
    """Yield a callback that draws a bar on stderr. With None, only where a person is watching."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if show is None else show):
        yield silent
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Without widgets, tqdm warns and falls back to text.
        from tqdm.auto import tqdm

    delay = 0.0 if show else _PATIENCE
    with tqdm(desc=title, total=total, unit=f" {unit}", delay=delay, leave=False) as bar:

        def advance(steps: int, stage: str) -> None:
            bar.set_postfix_str(stage, refresh=False)
            bar.update(steps)

        yield advance
