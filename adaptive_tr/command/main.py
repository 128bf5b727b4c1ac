"""The `adaptive-tr` command. Its questions are answered before anything heavy is imported."""

from __future__ import annotations

import os
import sys
from collections.abc import Sequence

from adaptive_tr.command import arguments

# Pyomo refuses an executable whose --version does not start with these two words.
_PROTOCOL = "Ipopt 3.14.0"
_HELP = """\
usage: adaptive-tr model.nl [-AMPL] [name=value ...]

Solves an AMPL .nl file, text or binary, and writes the answer to model.sol. If model.row and
model.col exist, messages use their names.

  -AMPL         be called as Ipopt is by Pyomo, AMPL and JuMP
  -o FILE       write the answer to FILE
  -i LIBRARY    take external functions from LIBRARY
  -=            list the options
  -v            show the version
  --version     the same, after that of the protocol
  -h, --help    show this

Options are adaptive-tr's and Ipopt's, such as tol=1e-9, max_iter=100 or print_level=0. They come
from the variables ipopt_options and adaptive_tr_options, then from the arguments, and last from
ipopt.opt, or the file that option_file_name names. With wantsol=0 no file is written; add 2 to
print the variables, and 4 the duals.

Without -i, the variable ampl_funclibs or else AMPLFUNC names the libraries, one on each line.

The exit status is 0 if the solve has come to a verdict, whichever it is, and 1 after an error.
"""


def main(given: Sequence[str] | None = None) -> int:
    try:
        asked = arguments.parse(sys.argv[1:] if given is None else given, os.environ)
        if asked.question:
            print(_answer(asked.question))
            return 0
        from adaptive_tr.command.run import run

        run(asked)
    except arguments.BadOption as error:
        return _failure(f"{error} (Ipopt calls this OPTION_INVALID.)")
    except ValueError as error:
        return _failure(str(error))
    except OSError as error:
        return _failure(f"{error.filename}: {error.strerror}." if error.filename else str(error))
    except KeyboardInterrupt:
        return _failure("Stopped by Ctrl-C, before there was a point to return.")
    return 0


def _answer(question: str) -> str:
    if question == "-=":
        from adaptive_tr.settings.options import option_names

        return "\n".join(sorted({*option_names(), "wantsol"} - {"callback"}))
    if question not in ("-v", "--version"):
        return _HELP.rstrip()
    from adaptive_tr import __version__

    protocol = f"{_PROTOCOL} protocol, spoken by " * (question == "--version")
    return f"{protocol}adaptive-tr {__version__}"


def _failure(message: str) -> int:
    print(f"adaptive-tr: {message}", file=sys.stderr)
    return 1
