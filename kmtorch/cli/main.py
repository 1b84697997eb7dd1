"""The entry point: run a command, and turn the user's mistakes into one message."""

import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from kmtorch.cli.arguments import parse
from kmtorch.errors import InputError


def say(message: str) -> None:
    """Tell the user something, apart from the results on standard output."""
    print(message, file=sys.stderr, flush=True)


def main(words: Sequence[str] | None = None) -> int:
    arguments = parse(sys.argv[1:] if words is None else words)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="backslashreplace")
    warnings.formatwarning = lambda message, *_, **__: f"kmtorch: warning: {message}\n"
    try:
        import_module(f"kmtorch.cli.{arguments.command}").run(arguments)
        sys.stdout.flush()
    except InputError as error:
        say(f"kmtorch: {error}")
        return 2
    except BrokenPipeError:  # The reader, such as head, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        say(f"kmtorch: {error}")
        return 1
    except KeyboardInterrupt as stop:
        say("kmtorch: interrupted." + " The run is saved; go on with --resume." * getattr(stop, "saved", False))
        return 128 + getattr(stop, "signal", 2)
    return 0
