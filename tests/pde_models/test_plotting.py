"""What the pictures show."""

from xml.etree import ElementTree

import firedrake as fd
import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

from pde_models.cases import unit_mesh
from pde_models.plotting import Raster, Trace, plot, write_paraview
from pde_models.stages.trajectory import Trajectory


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("dimension", [2, 3])
def test_pixels_hold_the_field_on_an_extruded_mesh_or_its_slice(dimension):
    mesh = unit_mesh(3, dimension=dimension)
    field = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    field.dat.data_wo[:] = mesh.coordinates.dat.data_ro @ [1, 10, 100][:dimension]
    raster = Raster(mesh, height=0.25)
    expected = np.add.outer(raster.axes[0], 10 * raster.axes[1]) + 25 * (dimension == 3)
    np.testing.assert_allclose(raster.sample(field), expected)


@pytest.mark.parallel([1, 2])
def test_holes_stay_empty_and_every_kind_of_field_is_drawn(tmp_path):
    mesh = fd.UnitDiskMesh(3)
    raster = Raster(mesh)
    radius = np.hypot.outer(*raster.axes)
    vector = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1), val=mesh.coordinates.dat.data_ro_with_halos)
    lengths = np.linalg.norm(raster.sample(vector), axis=-1)
    np.testing.assert_allclose(lengths[radius < 0.99], radius[radius < 0.99])
    assert np.isnan(lengths[radius > 1.01]).all()

    zero, path = fd.Function(fd.FunctionSpace(mesh, "CG", 1)), mesh.comm.bcast(tmp_path) / "fields.svg"
    plot(path, {"a vector": vector, "all zero": zero, "a trace": Trace(zero)})
    assert all(title in path.read_text() for title in ("a vector", "all zero", "a trace"))


@pytest.mark.parallel([1, 3])
def test_later_frames_reuse_the_interpolator_from_the_mesh(spy):
    mesh, made = fd.UnitSquareMesh(2, 2), spy(fd.interpolation, "get_interpolator")
    field, raster = fd.Function(fd.FunctionSpace(mesh, "CG", 1)), Raster(mesh)
    for value in 1, 2:
        np.testing.assert_allclose(raster.sample(field.assign(value)), value)
    assert [interpolator.source_mesh for interpolator in made].count(mesh) == 1


TIMES = np.array([0.0, 0.5, 1.0, 1.5, 3.0, 4.0])


@pytest.fixture
def in_time(monkeypatch):
    """The state t x, and the controls -t x, 7 x and the Real vector (t, t²)."""
    monkeypatch.setattr("pde_models.output.sampling.PIXELS", 16)
    mesh, ends = fd.UnitSquareMesh(2, 2), TIMES[1:]
    y = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    x, amplitudes = mesh.coordinates.dat.data_ro[:, 0], fd.Function(fd.VectorFunctionSpace(mesh, "R", 0))
    arrays = [
        np.outer(-ends, x),
        np.outer(7 + 0 * ends, x),
        np.c_[ends, ends**2][:, : 2 * (mesh.comm.rank == 0)],
    ]
    return Trajectory(y, [np.outer(TIMES, x)], TIMES, "y"), Trajectory((y, y, amplitudes), arrays, ends, "u")


@pytest.fixture
def drawn(monkeypatch):
    """The axes of the figure, which is not rendered."""
    panels = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: panels.extend(figure.axes))
    return panels


@pytest.mark.parallel([1, 2])
def test_a_strip_has_a_scale_for_each_row_and_curves_for_real_values(in_time, drawn, tmp_path):
    states, controls = in_time
    path = fd.COMM_WORLD.bcast(tmp_path) / "strip.png"
    plot(path, {"y": states, "u": controls, "wall": Trace(states, 2)}, times=[0, 1.1, 4])
    if fd.COMM_WORLD.rank > 0:
        return
    steady, *grid, curves = drawn
    x = np.tile((np.arange(16) + 0.5) / 16, (16, 1))
    assert steady.get_title() == "u[1], at all times"
    np.testing.assert_allclose(steady.images[0].get_array(), 7 * x)
    assert [axes.get_title() for axes in grid] == ["t = 0", "t = 1", "t = 4"] * 3
    assert [axes.get_ylabel() for axes in grid[::3]] == ["y", "u[0]", "wall"]
    for axes, slope in zip(grid, [0, 1, 4, -0.5, -1, -4], strict=False):
        np.testing.assert_allclose(axes.images[0].get_array(), slope * x)
        assert axes.images[0].get_clim() == pytest.approx(sorted([0, (4 if slope >= 0 else -4) * x.max()]))
    assert [axes.collections[0].get_array().tolist() for axes in grid[6:]] == [[0] * 3, [1] * 3, [4] * 3]
    assert [line.get_label() for line in curves.lines] == ["u[2][0]", "u[2][1]"]
    np.testing.assert_array_equal(curves.lines[1].get_xydata(), np.c_[TIMES, TIMES**2][1:])


def test_the_columns_are_spread_over_time_and_bad_times_are_refused(in_time, drawn, tmp_path):
    states, path = in_time[0], tmp_path / "strip.png"
    for times in [], [9], [-2], [np.nan], [[1]]:
        with pytest.raises(ValueError, match="numbers from 0 to 4"):
            plot(path, {"y": states}, times=times)
    with pytest.raises(ValueError, match="times is for trajectories"):
        plot(path, {"y": states[0]}, times=[0])
    plot(path, {"y": states})
    assert [axes.get_title() for axes in drawn] == [f"t = {time}" for time in (0, 1, 1.5, 3, 4)]


def test_an_animation_has_a_frame_for_each_time_on_one_scale(in_time, tmp_path):
    plot(tmp_path / "movie.gif", {"y": in_time[0]}, times=[0, 1.5, 4])
    with Image.open(tmp_path / "movie.gif") as movie:
        assert movie.n_frames == 3
        greens = []
        for frame in range(3):
            movie.seek(frame)
            greens.append(movie.convert("RGB").getpixel((movie.width * 2 // 3, movie.height // 2))[1])
    assert greens[0] > greens[1] + 20 > greens[2] + 40  # from white to dark red


@pytest.mark.parallel([1, 3])
def test_a_long_animation_shows_its_progress_once(in_time, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("pde_models.plotting._PROGRESS_SECONDS", 0)
    path = fd.COMM_WORLD.bcast(tmp_path) / "movie.gif"
    for progress in False, True:
        plot(path, {"y": in_time[0]}, times=[0, 4], progress=progress)
    stages = ["sampling y, 1 of 2", "sampling y, 2 of 2", "frame 1 of 2", "frame 2 of 2"]
    expected = [f"Drawing {path}: {stage}" for stage in stages if fd.COMM_WORLD.rank == 0]
    assert capsys.readouterr().out.splitlines() == expected


def test_a_time_series_pairs_each_state_with_the_control_that_led_to_it(in_time, tmp_path):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    write_paraview(tmp_path / "out.pvd", *in_time, fd.Function(in_time[0][2], name="fixed"))
    entries = list(ElementTree.parse(tmp_path / "out.pvd").iter("DataSet"))
    assert [float(entry.get("timestep")) for entry in entries] == TIMES.tolist()
    for time, entry in zip(TIMES, entries, strict=True):
        reader = vtkXMLUnstructuredGridReader()
        reader.SetFileName(str(tmp_path / entry.get("file")))
        reader.Update()
        x, end = vtk_to_numpy(reader.GetOutput().GetPoints().GetData())[:, 0], max(time, TIMES[1])
        expected = {"y": time * x, "u_0": -end * x, "u_1": 7 * x, "u_2[1]": end**2, "fixed": x}
        for name, values in expected.items():
            np.testing.assert_allclose(vtk_to_numpy(reader.GetOutput().GetPointData().GetArray(name)), values)
