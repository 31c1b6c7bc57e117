"""Arguments of the scripts in run/. Help and bad arguments are answered without importing Firedrake."""

import argparse
import importlib.util
import math
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

from mpi4py import MPI

from pde_models.files import check_readable, check_writable

_PICTURES = (".png", ".pdf", ".svg", ".jpg")
_EPILOG = """\
Options with one dash go to PETSc: -pmm_tol 1e-8, -pmm_max_time 60, -pmm_view, -log_view and so on.
The exit code is 0 if the solve is optimal, 1 if it is not, and 2 for bad input."""


def number(kind: type, least: float = -math.inf) -> Callable[[str], Any]:
    """An argparse type for a finite int or float that is at least `least`."""
    wanted = "a whole number" if kind is int else "a finite number"
    wanted += f", {least} or more" if math.isfinite(least) else ""

    def convert(text: str) -> Any:
        try:
            if math.isfinite(kind(text)) and kind(text) >= least:
                return kind(text)
        except (ValueError, OverflowError):
            pass
        raise argparse.ArgumentTypeError(f"must be {wanted}, not {text!r}")

    return convert


class Parser(argparse.ArgumentParser):
    """A parser that leaves options with one dash to PETSc, and speaks once however many ranks run it."""

    def __init__(self, description: str | None) -> None:
        layout = argparse.RawDescriptionHelpFormatter
        super().__init__(description=description, epilog=_EPILOG, formatter_class=layout, allow_abbrev=False)
        self._outputs: list[argparse.Action] = []
        self._inputs: list[tuple[argparse.Action, str]] = []
        self.add_output("--plot", "draw the fields (.png, .pdf, .svg or .jpg)", _PICTURES, needs="matplotlib")

    def add_output(self, flag: str, help: str, suffixes: tuple[str, ...] = (), needs: str = "") -> None:
        """Add an option that names a file to write, whose writer `needs` an optional package."""

        def convert(text: str) -> Path:
            if suffixes and Path(text).suffix not in suffixes:
                raise argparse.ArgumentTypeError(f"{text!r} must end in {' or '.join(suffixes)}")
            if needs and importlib.util.find_spec(needs) is None:
                raise argparse.ArgumentTypeError(f"needs a package that is missing: pip install {needs}")
            return _path(text)

        self._outputs.append(self.add_argument(flag, type=convert, metavar="FILE", help=help))

    def add_input(self, flag: str, help: str, default: Path | None = None, replaced_by: str = "") -> None:
        """Add an option that names a file to read, which no output but `replaced_by` may overwrite."""
        action = self.add_argument(flag, type=_path, default=default, metavar="FILE", help=help)
        self._inputs.append((action, replaced_by))

    @contextmanager
    def parsed(self) -> Iterator[argparse.Namespace]:
        """Check the whole command line, then run the block, ending bad input or a failed solve in one line."""
        words = sys.argv[1:]
        own, petsc_options = self._split(words)
        arguments = self.parse_args(own)
        self._check_files(arguments)

        sys.argv[1:] = petsc_options  # which Firedrake hands to PETSc as it is imported
        from firedrake import PETSc

        from pde_models import ControlConvergenceError
        from pde_models.options import Options

        for word in words:
            if word.startswith("--"):  # PETSc has these too if the script imported Firedrake first
                PETSc.Options().delValue(word)
        try:
            Options(None, options_prefix="")
            yield arguments
        except (ValueError, OSError) as error:
            self.error(str(error))
        except ControlConvergenceError as error:
            self.exit(1, f"{self.prog}: {error}\n")
        except PETSc.Error as error:
            if MPI.COMM_WORLD.size > 1:
                raise  # perhaps on this rank alone, so Firedrake must abort the others
            self.error("PETSc: " + str(error).splitlines()[-1].removeprefix("[0] "))

    def print_help(self, file: Any = None) -> None:
        if MPI.COMM_WORLD.rank == 0:
            super().print_help(file)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}\n")

    def exit(self, status: int = 0, message: str | None = None) -> NoReturn:
        super().exit(status, message if MPI.COMM_WORLD.rank == 0 else None)

    def _split(self, words: list[str]) -> tuple[list[str], list[str]]:
        """Separate the script's own words from PETSc's. A value goes with the option before it."""
        own: list[str] = []
        petsc: list[str] = []
        previous = ""
        for word in words:
            if _is_petsc_option(word):
                if f"-{word.split('=')[0]}" in self._option_string_actions:
                    self.error(f"{word} needs two dashes: -{word}")
                petsc.append(word)
            elif word.startswith("--pmm_"):
                self.error(f"{word} is a PETSc option, and takes one dash: {word[1:].replace('=', ' ')}")
            elif _is_petsc_option(previous) and not word.startswith("--") and word != "-h":
                petsc.append(word)
            elif re.match(r"-[\d.]", word) and previous.startswith("--"):
                own[-1] += f"={word}"  # or argparse would take -1e-3 for an option
            else:
                own.append(word)
            previous = word
        return own, petsc

    def _check_files(self, arguments: argparse.Namespace) -> None:
        files = [(action, check_writable, "") for action in self._outputs]
        files += [(action, check_readable, replaced_by) for action, replaced_by in self._inputs]
        users: dict[str, str] = {}
        for action, check, replaced_by in files:
            flag, path = action.option_strings[0], getattr(arguments, action.dest)
            if path is None:
                continue
            if (other := users.setdefault(os.path.realpath(path), flag)) not in (flag, replaced_by):
                self.error(f"{other} and {flag} name the same file")
            try:
                check(path, MPI.COMM_WORLD)
            except ValueError as error:
                self.error(f"argument {flag}: {error}")


def example_parser(description: str | None) -> Parser:
    """The parser of a gallery script."""
    parser = Parser(description)
    parser.add_argument(
        "--refinement",
        type=number(int, 0),
        default=0,
        metavar="N",
        help="halve the cells N times (default 0)",
    )
    return parser


def _path(text: str) -> Path:
    return Path(os.path.expanduser(text))  # the shell leaves the tilde in --json=~/summary.json


def _is_petsc_option(word: str) -> bool:
    return word != "-h" and re.match(r"-[A-Za-z]", word) is not None
