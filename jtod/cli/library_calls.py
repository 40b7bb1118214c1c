"""For calling the library from a command: flags as keywords, and warnings as plain lines."""

import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from jtod.errors import DesignWarning


def search_options(arguments: Namespace, *more: str) -> dict[str, Any]:
    """The flags of the search that were given, and `more`, as keywords."""
    keys = ("starts", "seed", "max_iterations", "time_limit", "progress", *more)
    flags = {key: getattr(arguments, key) for key in keys}
    return {key: value for key, value in flags.items() if value is not None}


def warn(message: object, *_: object) -> None:
    """Print a warning, without a line of source."""
    print(f"jtod: warning: {message}", file=sys.stderr)


@contextmanager
def printed_warnings() -> Iterator[None]:
    """Send the block's warnings to `warn`."""
    with warnings.catch_warnings():
        warnings.simplefilter("always", DesignWarning)
        warnings.showwarning = warn  # type: ignore[assignment]
        yield
