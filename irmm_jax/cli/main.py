"""The entry point, which turns every failure into one line and an exit status."""

import gc
import io
import os
import sys
from collections.abc import Sequence

import click

from .commands import irmm

_FAILED, _BAD_INPUT, _INTERRUPTED = 1, 2, 130
_RESUME = "Nothing is half written, and the same command resumes a .zarr store."


def program() -> None:
    """`main` as a whole process, in which collecting garbage would take a fifth of a small run."""
    gc.set_threshold(100_000)
    status = main()
    gc.freeze()
    sys.exit(status)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and give its exit status."""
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
    return status
