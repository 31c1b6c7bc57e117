"""Files for ParaView."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import firedrake as fd
from pyadjoint import no_annotations

from pde_models.forms.spaces import is_real, pieces
from pde_models.output.series import all_times, at_time
from pde_models.stages.trajectory import Trajectory
from pmm_petsc.backend.files import staged, writing


@no_annotations
def write_paraview(path: str | Path, *functions: fd.Function | Sequence[Any]) -> None:
    """Write a .pvd file and its pieces, which take the place of older ones only when whole. Collective.

    Mixed Functions and tuples are written part by part, and each Real value as a constant field.
    Trajectories make a time series with all their times. A control shows its first step at the initial time.
    """
    trajectories = [given for given in functions if isinstance(given, Trajectory)]
    likes = [f for given in functions for f in pieces(given.like if isinstance(given, Trajectory) else given)]
    if not likes:
        raise ValueError("write_paraview needs at least one Function")
    if len({like.function_space().mesh() for like in likes}) > 1:
        raise ValueError("a .pvd file holds one mesh: write the Functions of a Submesh to another")
    path, comm = Path(path), likes[0].comm
    with staged(path, comm) as draft:
        with writing(path, comm):  # VTKFile would make it on one rank while the others wait
            if comm.rank == 0 and draft.suffix:
                draft.with_suffix("").mkdir()
        with writing(path, comm):
            file = fd.VTKFile(draft, comm=comm)
        for time in all_times(trajectories).tolist() if trajectories else [0]:
            now = [piece for given in functions for piece in pieces(at_time(given, time))]
            parts = [part for piece in now for part in _on_nodes(piece)]
            with writing(path, comm):
                file.write(*parts, time=time)


def _on_nodes(function: fd.Function) -> list[fd.Function]:
    if not is_real(V := function.function_space()):
        return [function]
    scalar, values = fd.FunctionSpace(V.mesh(), "CG", 1), function.dat.data_ro.ravel().tolist()
    names = [f"{function.name()}[{i}]" for i in range(len(values))] if V.value_shape else [function.name()]
    return [fd.Function(scalar, name=name).assign(value) for name, value in zip(names, values, strict=True)]
