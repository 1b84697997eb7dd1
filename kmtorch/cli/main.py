"""The entry point: run a command, and turn the user's mistakes into one message."""

import io
import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module

from kmtorch.cli.arguments import parse
from kmtorch.cli.importing import importing, leave_quickly
from kmtorch.core.errors import InputError, Interrupted
from kmtorch.runtime import requeue
from kmtorch.runtime.launch import is_first_rank


def say(message: str) -> None:
    """Tell the user something, apart from the results on standard output."""
    if is_first_rank() or message.startswith("kmtorch:"):
        print(message, file=sys.stderr, flush=True)


class _Notices(logging.Handler):
    """What the library has to tell, such as that kernels are compiling."""

    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


@contextmanager
def _showing_notices() -> Iterator[None]:
    notices, handler = logging.getLogger("kmtorch"), _Notices()
    level, propagates = notices.level, notices.propagate
    notices.addHandler(handler)
    notices.setLevel(logging.INFO)
    notices.propagate = False
    try:
        yield
    finally:
        notices.removeHandler(handler)
        notices.setLevel(level)
        notices.propagate = propagates


def _terminated(number: int, frame: object) -> None:
    raise Interrupted(number, saved=False)


def _thread_failed(failure: threading.ExceptHookArgs) -> None:
    """TensorBoard writes from a thread, and passes a full disk on to the main one."""
    if not isinstance(failure.exc_value, OSError):
        threading.__excepthook__(failure)


def _leave_together() -> None:
    """A process group that is still open when Python exits can abort the process."""
    distributed = sys.modules.get("torch.distributed")
    if distributed is not None and distributed.is_available() and distributed.is_initialized():
        distributed.barrier()
        distributed.destroy_process_group()


def _fault(error: Exception, command: str) -> str | None:
    """Words for a failure of the machine, where ``error`` is one."""
    from kmtorch.core.memory import out_of_memory

    if out_of_memory(error):
        advice = {
            "simulate": "Lower memory_mb or campaign.batch_size, or use a smaller problem.",
            "train": "Training needs about 50 bytes a row. Use fewer rows or more machines, or lower memory_mb.",
        }
        return f"memory ran out. {advice.get(command, 'Use a smaller input, or lower KMTORCH_MEMORY_MB.')}"
    if type(error).__name__.startswith("Dist") or "gloo" in str(error).lower():
        return "the connection to another rank was lost. Go on with --resume."
    return None


def main(words: Sequence[str] | None = None) -> int:
    arguments = parse(sys.argv[1:] if words is None else words)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="backslashreplace")
    warnings.formatwarning = lambda message, *_, **__: f"kmtorch: warning: {message}\n"
    handlers = signal.signal(signal.SIGTERM, _terminated), threading.excepthook
    threading.excepthook = _thread_failed
    try:
        with requeue.listening(), _showing_notices():
            with importing():
                command = import_module(f"kmtorch.cli.commands.{arguments.command}")
            command.run(arguments)
        sys.stdout.flush()
        _leave_together()
        leave_quickly()
    except InputError as error:
        say(f"kmtorch: {error}")
        return 2
    except BrokenPipeError:  # The reader, such as head, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        say(f"kmtorch: {error.strerror or error}" + (f": {error.filename}." if error.filename else "."))
        return 1
    except KeyboardInterrupt as stop:
        saved = getattr(stop, "saved", False)
        say("kmtorch: interrupted. The run is saved; go on with --resume." if saved else "kmtorch: interrupted.")
        return 128 + getattr(stop, "signal", 2)
    except (RuntimeError, MemoryError) as error:
        if (fault := _fault(error, arguments.command)) is None:
            raise
        say(f"kmtorch: {fault}")
        return 1
    finally:
        signal.signal(signal.SIGTERM, handlers[0])
        threading.excepthook = handlers[1]
    return 0
