# Recipe for run/build-stack: PETSc from conda-forge, and Firedrake compiled against it. Needs no root.

environment=$prefix/conda
python=$environment/bin/python

announce() {
  say "No Firedrake is active, so PETSc is fetched from conda-forge and Firedrake $firedrake_version is built on it."
  say "It takes about 5 minutes on two cores."
}

is_whole() { [[ -f $environment/lib/libpetsc.so ]]; }

activation() {
  printf 'export PETSC_DIR=%q\n' "$environment"
  cat <<'SH'
unset PETSC_ARCH VIRTUAL_ENV
[[ $PATH == "$PETSC_DIR/bin:"* ]] || export PATH=$PETSC_DIR/bin:$PATH
# Packages in ~/.local belong to another MPI and another PETSc.
export PYTHONNOUSERSITE=1
# PyOP2 does not know the compilers by their long conda names, and would not optimise its kernels.
export OMPI_CC=${OMPI_CC:-gcc} OMPI_CXX=${OMPI_CXX:-g++}
SH
}

conda_packages() { sed -n '/^dependencies:/,$ s/^  - //p' "$checkout/environment.yml"; }

# The list is recorded last, so an environment that was left half-made is made again.
has_packages() { [[ -x $python ]] && is_whole && conda_packages | cmp -s - "$environment/packages.txt"; }

create_environment() {
  local manager packages
  manager=$(package_manager) || fail "the stack needs new conda packages. Put micromamba, mamba or conda on the path."
  mapfile -t packages < <(conda_packages)
  # Whatever was built against an earlier PETSc goes with it.
  rm -rf "$environment" "$prefix/pip-cache" "$prefix/wheels"
  "$manager" create --yes --prefix "$environment" --override-channels --channel conda-forge "${packages[@]}"
  conda_packages >"$environment/packages.txt"
}

# build_wheel REQUIREMENT: against this environment's PETSc, HDF5 and MPI. The C code is glue, so -O1 will do.
build_wheel() {
  local name=${1%%=*}
  compgen -G "$prefix/wheels/${1/==/-}-*.whl" >/dev/null && return
  HDF5_MPI=ON HDF5_DIR=$environment CC=mpicc CXX=mpicxx CFLAGS='-O1 -g0' \
    pip wheel --no-deps --no-build-isolation --no-binary "$name" --wheel-dir "$prefix/wheels/$name.partial" "$1"
  mv "$prefix/wheels/$name.partial"/*.whl "$prefix/wheels"
}

# h5py is compiled because conda-forge's does not fit PETSc's HDF5. It takes longest, so the rest runs beside it.
install_firedrake() {
  pip install cython setuptools pybind11 pkgconfig petsctools
  build_wheel h5py &
  local h5py=$!
  trap 'wait' EXIT # the lock must outlive the compiler, also after an error
  pip install libsupermesh firedrake-rtree
  build_wheel "firedrake==$firedrake_version"
  install_requirements
  wait $h5py
  pip install "$prefix"/wheels/h5py-*.whl "$prefix/wheels/firedrake-$firedrake_version"-*.whl
}

build() {
  has_packages || step "Fetching PETSc, MPI and compilers from conda-forge (1 minute)" create_environment
  eval "$(activation)"
  is_installed "$environment" "firedrake-$firedrake_version" ||
    step "Building Firedrake $firedrake_version (4 minutes)" install_firedrake
}
