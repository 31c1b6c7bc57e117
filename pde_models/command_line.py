"""What the Firedrake scripts in run/ share. Help and bad arguments need no import of Firedrake."""

import argparse
import gc
import importlib.util
import math
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

import petsc4py
from mpi4py import MPI

# PETSc reads the command line only if this comes before its first import. It would answer -h itself.
petsc4py.init([word for word in sys.argv if word != "-h"])

from pmm_petsc import command_line  # noqa: E402

_PICTURES = (".png", ".pdf", ".svg", ".jpg")


class Parser(command_line.Parser):
    """Checks the files that it is given, and the solver's options, before any long work."""

    def __init__(self, description: str | None, *, in_time: bool = False) -> None:
        super().__init__(description)
        self._outputs: list[str] = []
        self._inputs: dict[str, str | None] = {}
        draw = "draw the fields (.png, .pdf, .svg or .jpg)" + ", or animate them (.gif)" * in_time
        self.add_output("--plot", draw, _PICTURES + (".gif",) * in_time, needs="matplotlib")

    def add_output(self, flag: str, help: str, suffixes: tuple[str, ...] = (), needs: str = "") -> None:
        """Add an option that names a file to write, whose writer `needs` an optional package."""

        def convert(text: str) -> Path:
            if suffixes and Path(text).suffix not in suffixes:
                raise argparse.ArgumentTypeError(f"{text!r} must end in {' or '.join(suffixes)}")
            if needs and importlib.util.find_spec(needs) is None:
                raise argparse.ArgumentTypeError(f"needs the package {needs}, which is not installed")
            return command_line.user_path(text)

        self._outputs.append(self.add_argument(flag, type=convert, metavar="FILE", help=help).dest)

    def add_input(self, flag: str, help: str, default: Path | None = None, writer: str | None = None) -> None:
        """Add an option that names a file to read, which no output but `writer` may replace."""
        action = self.add_argument(
            flag, type=command_line.user_path, default=default, metavar="FILE", help=help
        )
        self._inputs[action.dest] = writer

    def add_solve_files(self) -> None:
        """Add the options for the files that `pde_models.scripts` writes and reads."""
        self.add_output("--json", "write the summary as JSON")
        self.add_output("--output", "write the fields for ParaView (.pvd)", (".pvd",), needs="vtk")
        self.add_output("--checkpoint", "save the iterate after each PMM iteration (HDF5)")
        self.add_input("--restart", "go on from a checkpoint, with its parameters", writer="checkpoint")
        self.set_defaults(unwritten=set())  # those of the options whose last write failed

    def parse(self, words: Sequence[str] | None = None) -> argparse.Namespace:
        arguments = super().parse(words)
        self._check_files(vars(arguments))

        if "firedrake" not in sys.modules:
            _import_firedrake()
        from pde_models.options import Options

        Options(None, options_prefix="")
        return arguments

    def _check_files(self, paths: dict[str, Any]) -> None:
        comm = MPI.COMM_WORLD
        command_line.check_outputs([paths[name] for name in self._outputs], comm)
        for source, writer in self._inputs.items():
            if (path := paths[source]) is None:
                continue
            if not comm.bcast(os.path.isfile(path) and os.access(path, os.R_OK)):
                self.error(f"cannot read {path}")
            command_line.check_outputs(
                [paths[name] for name in self._outputs if name != writer], comm, [path]
            )


def example_parser(description: str | None) -> Parser:
    """The parser of a gallery script."""
    parser = Parser(description)
    halve = "halve the cells N times (default: 0)"
    parser.add_argument("--refinement", type=number(int, 0), default=0, metavar="N", help=halve)
    return parser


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


def run(main: Callable[[], None]) -> NoReturn:
    """Call `main` and exit: with 0, or with one line and 1 for a failed solve or 2 for another error."""

    def status() -> int:
        try:
            main()
        except ValueError:
            raise
        except Exception as error:
            from firedrake import ConvergenceError, PETSc

            if command_line.is_out_of_memory(error):
                raise
            # In parallel PETSc may have failed on one rank alone, which must then abort the others.
            if isinstance(error, PETSc.Error) and MPI.COMM_WORLD.size == 1:
                raise ValueError("PETSc: " + str(error).splitlines()[-1].removeprefix("[0] ")) from error
            if not isinstance(error, ConvergenceError):
                raise
            if MPI.COMM_WORLD.rank == 0:
                print(f"{Path(sys.argv[0]).name}: {error}", file=sys.stderr, flush=True)
            return 1
        return 0

    command_line.run(status)


def _import_firedrake() -> None:
    # The garbage collector would spend over a second on what the import makes, during it and again at exit.
    gc.disable()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Calling petsctools.init")  # PETSc has its options already
        importlib.import_module("firedrake")
    gc.freeze()
    gc.enable()
