"""The `jtod` command."""

import io
import os
import sys
from collections.abc import Sequence

from jtod.cli.arguments import parser
from jtod.errors import InputError, JtodError


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0 for a result, 2 for bad input and 3 for no design."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a legacy code page lacks most characters
            stream.reconfigure(errors="backslashreplace")
    try:
        arguments = parser().parse_args(argv)
        from jtod.cli import commands  # after parsing, so that --help needs no NumPy

        getattr(commands, arguments.command)(arguments)
        sys.stdout.flush()
    except JtodError as error:
        print("jtod: error:", *str(error).split(), file=sys.stderr)
        return 2 if isinstance(error, InputError) else 3
    except KeyboardInterrupt:
        print("jtod: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        # The reader has what it wanted. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0
