"""What the pictures show."""

import firedrake as fd
import numpy as np
import pytest

from pde_models.cases import unit_mesh
from pde_models.plotting import Raster, Trace, plot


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
