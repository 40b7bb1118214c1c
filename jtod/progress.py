"""Progress bars, which stay out of log files and pipes."""

import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tqdm import tqdm

ALWAYS = "always"  # what the flag `--progress` passes, to get a bar without a terminal too
_DELAY_SECONDS = 1  # a shorter run needs no bar


def progress_bar(wanted: bool | str, **options: Any) -> "tqdm":
    """A bar on standard error, drawn only if it is `wanted` and that is a terminal.

    The `options` are tqdm's. Unless they set `leave`, the bar is erased at the end.
    """
    from tqdm import tqdm  # slow to import

    on_terminal = hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
    shown = wanted == ALWAYS or (wanted and on_terminal)
    options = {"delay": _DELAY_SECONDS, "leave": False, **options}
    return tqdm(file=sys.stderr, disable=not shown, **options)
