"""Running a command, and turning whatever goes wrong into one message and an exit status."""

import atexit
import gc
import sys
from collections.abc import Sequence

from pymc_heredity.cli.interrupts import INTERRUPTED, hearing_interrupts
from pymc_heredity.cli.parser import PROGRAM, UsageError, build_parser
from pymc_heredity.cli.streams import OutputError, plain_notices, say, show


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command ``pymc-heredity``.

    Parameters
    ----------
    argv : sequence of str, optional
        The arguments; by default those of the process.

    Returns
    -------
    int
        The exit status: 0, or 1 after an error, 2 after wrong usage and 130 after Ctrl-C.
    """
    try:
        with hearing_interrupts():
            return _run(argv)
    except KeyboardInterrupt:
        say(f"{PROGRAM}: interrupted.")
        return INTERRUPTED
    except UsageError as error:
        return _fail(str(error), 2)
    except OutputError as error:
        return _fail(str(error))
    except MemoryError:
        return _fail("Out of memory. Use fewer draws, a lower degree or fewer predictors.")
    except Exception as error:
        from pymc_heredity.errors import HeredityError

        if isinstance(error, HeredityError):
            return _fail(str(error))
        if sys.flags.dev_mode:
            raise
        return _fail(
            f"Unexpected {type(error).__name__}: {error}. Set PYTHONDEVMODE=1 for the traceback."
        )


def _run(argv: Sequence[str] | None) -> int:
    try:
        options = vars(build_parser().parse_args(argv))
    except SystemExit:
        # The help or the version has been printed, and has yet to get through.
        show("")
        return 0
    if argv is None:
        # The process is ours, and its files are closed: it can end without a search for garbage.
        atexit.register(gc.freeze)
    from pymc_heredity.cli.commands import COMMANDS

    with plain_notices() as notices:
        return COMMANDS[options.pop("command")](options, notices)


def _fail(message: str, status: int = 1) -> int:
    say(f"{PROGRAM}: error: {message}")
    return status
