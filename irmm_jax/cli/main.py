"""The entry point, which turns every failure into one line and an exit status."""

import gc
import io
import os
import signal
import socket
import sys
from collections.abc import Sequence
from threading import Event, Thread

import click

from ..files.stores.paths import drafts
from .commands import irmm

_FAILED, _BAD_INPUT, _INTERRUPTED = 1, 2, 130
_GRACE = 1.0  # seconds in which to tidy up after Ctrl-C
_has_reported = Event()
_RESUME = "Nothing is half written, and the same command resumes a .zarr store."


def program() -> None:
    """Run `main` as a process, with less garbage collection, which takes a fifth of a small run."""
    gc.set_threshold(100_000)
    _end_soon_after_an_interrupt()
    status = main()
    gc.freeze()
    sys.exit(status)


def _end_soon_after_an_interrupt() -> None:
    """Exit promptly on Ctrl-C, even while the main thread is inside compiled code."""
    listener, speaker = socket.socketpair()
    speaker.setblocking(False)
    signal.set_wakeup_fd(speaker.detach(), warn_on_full_buffer=False)

    def watch() -> None:
        while listener.recv(1)[0] != signal.SIGINT:
            pass
        if not _has_reported.wait(_GRACE):
            click.echo(err=True)
            _complain(f"interrupted. {_RESUME}", _INTERRUPTED)
        for draft in list(drafts):
            draft.unlink(missing_ok=True)
        os._exit(_INTERRUPTED)

    Thread(target=watch, daemon=True).start()


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # as in a file, whatever the locale
    try:
        return irmm.main(arguments, "irmm", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return _BAD_INPUT
    except click.ClickException as error:
        return _complain(error.format_message(), _BAD_INPUT)
    except (ValueError, FileExistsError) as error:
        return _complain(str(error), _BAD_INPUT)
    except (click.Abort, KeyboardInterrupt):
        return _complain(f"interrupted. {_RESUME}", _INTERRUPTED)
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _FAILED
    except (OSError, MemoryError) as error:
        return _complain(f"{str(error) or 'out of memory'}. {_RESUME}", _FAILED)


def _complain(message: str, status: int) -> int:
    click.echo(f"irmm: {' '.join(message.split())}", err=True)
    _has_reported.set()
    return status
