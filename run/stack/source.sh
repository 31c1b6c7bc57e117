# Recipe for run/build-stack: PETSc compiled against Debian's MUMPS, hypre, CHOLMOD and HDF5, and Firedrake on it.

python=$prefix/venv/bin/python
export PETSC_DIR=$prefix/petsc PETSC_ARCH=arch
hypre=
((indices == 32)) || hypre=64m # global indices of 64 bits, and local ones of 32
system_packages=(
  build-essential gfortran pkg-config cmake ninja-build flex bison git ca-certificates zlib1g-dev
  libhwloc-dev libopenmpi-dev openmpi-bin libopenblas-dev libscalapack-openmpi-dev libmumps-ptscotch-dev
  "libhypre$hypre-dev" libhdf5-openmpi-dev libptscotch-dev libmetis-dev libsuitesparse-dev
)

announce() {
  ((indices == 64)) || say "With micromamba, mamba or conda on the path, this would be five times as quick and need no root."
  say "No Firedrake is active, so PETSc $petsc_version and Firedrake $firedrake_version are built from source."
  say "It takes about 25 minutes on two cores."
}

is_whole() { [[ -f $prefix/petsc/arch/lib/libpetsc.so ]] && command -v mpicc >/dev/null; }

activation() {
  printf 'export VIRTUAL_ENV=%q PETSC_DIR=%q PETSC_ARCH=arch\n' "$prefix/venv" "$prefix/petsc"
  echo '[[ $PATH == "$VIRTUAL_ENV/bin:"* ]] || export PATH=$VIRTUAL_ENV/bin:$PATH'
}

has_python() {
  python3 -c '
import ensurepip, os, pip, sys, sysconfig
sys.exit(not os.path.exists(sysconfig.get_path("include") + "/Python.h"))' 2>/dev/null
}

apt_install() {
  local as_root=(env DEBIAN_FRONTEND=noninteractive)
  ((EUID == 0)) || as_root=(sudo "${as_root[@]}")
  "${as_root[@]}" dpkg --configure -a # finishes an interrupted installation
  "${as_root[@]}" apt-get update -qq
  "${as_root[@]}" apt-get install -y -qq --no-install-recommends "$@"
}

install_system_packages() {
  local package missing=()
  command -v apt-get >/dev/null ||
    fail "the automatic build needs Debian's apt-get. Install Firedrake, activate it and run this again."
  has_python || system_packages+=(python3 python3-dev python3-pip python3-venv)
  for package in "${system_packages[@]}"; do
    [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed* ]] || missing+=("$package")
  done
  ((${#missing[@]})) || return 0
  if ((EUID)); then
    say "sudo is needed to install system packages: ${missing[*]}"
    sudo true || fail "sudo failed. Run this as root, then try again: apt-get install ${missing[*]}"
  fi
  step "Installing system packages (1 minute): ${missing[*]}" apt_install "${missing[@]}"
}

has_petsc_source() { grep -qsx "Version: $petsc_version" "$PETSC_DIR/PKG-INFO"; }

# `pip download` would run the sdist's setup.py, which builds PETSc, so take the tarball from pip's index.
download_petsc() {
  python3 - "petsc-$petsc_version.tar.gz" "$prefix/petsc.tar.gz" <<'PY'
import re, sys, urllib.parse, urllib.request
from pip._internal.commands import create_command

name, target = sys.argv[1:]
page = create_command("download").parse_args([])[0].index_url.rstrip("/") + "/petsc/"
links = re.findall(r'href="([^"]+)"', urllib.request.urlopen(page).read().decode())
urllib.request.urlretrieve(urllib.parse.urljoin(page, next(link for link in links if name in link)), target)
PY
  # Whatever was built against an earlier PETSc goes with it. The tree gets its name only when it is whole.
  rm -rf "$PETSC_DIR" "$PETSC_DIR.partial" "$prefix/venv" "$prefix/pip-cache"
  mkdir "$PETSC_DIR.partial"
  tar -xzf "$prefix/petsc.tar.gz" -C "$PETSC_DIR.partial" --strip-components=1 --no-same-owner
  mv "$PETSC_DIR.partial" "$PETSC_DIR"
  rm "$prefix/petsc.tar.gz"
}

# PETSc's makefile leaves its exit status in error.log.
has_petsc() {
  [[ -f $PETSC_DIR/$PETSC_ARCH/lib/libpetsc.so ]] && grep -qsx 0 "$PETSC_DIR/$PETSC_ARCH/lib/petsc/conf/error.log"
}

configure_petsc() {
  local optimise='-O2 -march=native'
  cd "$PETSC_DIR"
  rm -rf "${PETSC_ARCH:?}"
  local by_indices=(
    --with-metis --with-ptscotch-include=/usr/include/scotch
    --with-ptscotch-lib="-lptesmumps -lptscotch -lptscotcherr -lscotch"
  )
  if ((indices == 64)); then
    # Debian's METIS has 32 bits. So has the Scotch that MUMPS loads, from which PETSc's own must be hidden.
    by_indices=(
      --with-64-bit-indices --with-ptscotch-include=/usr/include/scotch-int64
      --with-ptscotch-lib="[$(printf "/usr/lib/$multiarch/scotch-int64/lib%s.a," ptesmumps ptscotch scotch ptscotcherr)libm.a]"
      LDFLAGS=-Wl,--exclude-libs=libptesmumps.a:libptscotch.a:libscotch.a:libptscotcherr.a
    )
  fi
  python3 ./configure --with-cc=mpicc --with-cxx=mpicxx --with-fc=mpif90 --with-debugging=0 \
    --with-shared-libraries=1 --with-c2html=0 --with-x=0 --with-fortran-bindings=0 \
    --with-strict-petscerrorcode COPTFLAGS="$optimise" CXXOPTFLAGS="$optimise" FOPTFLAGS="$optimise" \
    --with-blaslapack-lib=-lopenblas --with-zlib --with-hwloc "${by_indices[@]}" \
    --with-hdf5-include=/usr/include/hdf5/openmpi \
    --with-hdf5-lib="-L/usr/lib/$multiarch/hdf5/openmpi -lhdf5_hl -lhdf5" \
    --with-scalapack-lib=-lscalapack-openmpi \
    --with-mumps-include=/usr/include \
    --with-mumps-lib="$(printf -- '-l%s_ptscotch ' dmumps smumps zmumps cmumps mumps_common pord)" \
    --with-hypre-include="/usr/include/hypre$hypre" --with-hypre-lib="-lHYPRE$hypre" \
    --with-suitesparse-include=/usr/include/suitesparse \
    --with-suitesparse-lib="$(printf -- '-l%s ' spqr umfpack klu cholmod btf ccolamd colamd camd amd suitesparseconfig)"
  touch "$PETSC_ARCH/configured"
}

# PETSc 3.26 names a few functions that Debian 12's hypre 2.26 lacks. All concern ILU options and
# entry look-ups, which BoomerAMG does not use; the stand-ins return an error code.
bridge_old_hypre() {
  local header=$1 name
  {
    echo '#define HYPRE_INT_MAX INT_MAX'
    echo '#define HYPRE_INT_MIN INT_MIN'
    echo '#define hypre_IntArrayDataI(a, i) (hypre_IntArrayData(a)[i])'
    for name in HYPRE_IJMatrixGetValues2 HYPRE_ILUSetIterativeSetup{Type,Option,MaxIter,Tolerance} \
      HYPRE_BoomerAMGSetILUIterSetup{Type,Option,MaxIter} hypre_BoomerAMGSetILUIterSetupTolerance; do
      echo "#define $name(...) 1"
    done
    for name in hypre_ParAMGDataILUIterSetup{Type,Option,MaxIter,Tolerance}; do
      echo "#define $name(...) 0"
    done
  } >"$header.new"
  # Every object file depends on the header, so a resumed build must not find a newer one.
  if cmp -s "$header.new" "$header"; then rm "$header.new"; else mv "$header.new" "$header"; fi
  sed -i '/^static PetscErrorCode PCView_HYPRE_ILU/,/^}/d; s/= PCView_HYPRE_ILU;/= NULL;/' \
    "$PETSC_DIR/src/ksp/pc/impls/hypre/impl/ihypre.c"
}

compile_petsc() {
  local cppflags=
  cd "$PETSC_DIR"
  if ! grep -q HYPRE_IJMatrixGetValues2 "/usr/include/hypre$hypre/HYPRE_IJ_mv.h"; then
    bridge_old_hypre "$PETSC_DIR/hypre_old.h"
    cppflags="-include $PETSC_DIR/hypre_old.h"
  fi
  # make would trust what a killed compiler or linker left behind.
  find "$PETSC_ARCH" \( -name '*.o' -empty -o -name 'libpetsc.so*' \) -delete
  make MAKE_NP="$(nproc)" CPPFLAGS="$cppflags" all
}

install_firedrake() {
  python3 -m venv --clear "$prefix/venv"
  HDF5_MPI=ON HDF5_DIR=/usr/lib/$multiarch/hdf5/openmpi CC=mpicc CXX=mpicxx CFLAGS='-O1 -g0' \
    pip install --no-binary h5py "firedrake[check]==$firedrake_version"
}

build() {
  install_system_packages
  python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))' || fail "python3 must be 3.11 or newer."
  multiarch=$(gcc -print-multiarch)

  has_petsc_source || step "Downloading PETSc $petsc_version" download_petsc
  if ! has_petsc; then
    [[ -f $PETSC_DIR/$PETSC_ARCH/configured ]] || step "Configuring PETSc (2 minutes)" configure_petsc
    step "Compiling PETSc (10 minutes)" compile_petsc
  fi
  # pip installs Firedrake after its dependencies.
  { [[ -x $python ]] && is_installed "$prefix/venv" "firedrake-$firedrake_version"; } ||
    step "Building Firedrake $firedrake_version (10 minutes)" install_firedrake
}
