# PETSc with MUMPS and hypre, and the tools that Firedrake is compiled with. See docs/install.md.
# run/build-stack reads the list of dependencies as plain lines, so keep one package on each.
name: pmm-petsc
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - petsc=3.26.*=real_*
  - petsc4py=3.26.0
  - openmpi
  - mpi4py
  - scipy
  - pip
  # Only Firedrake needs the rest.
  - c-compiler
  - cxx-compiler
  - fortran-compiler
  - cmake
  - make
  - ninja
  - pkg-config
