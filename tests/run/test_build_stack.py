"""run/env and run/build-stack, on a path where every package manager, pip and Python is a stand-in."""

import contextlib
import os
import shutil
import signal
import subprocess
import time
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).resolve().parents[2]
TOOLS = "bash cat cksum cmp cp date dirname env flock grep mkdir mv readlink realpath rm sed sleep tail"
SHOW_STACK = ("bash", "-c", "echo $PETSC_DIR")

# It records each call. One that matches $FAIL fails, and one that matches $HOLD lasts while `hold` exists.
STAND_IN = r"""#!/usr/bin/env bash
call="${0##*/} $*"
after() { local rest=${call#* $1 }; echo "${rest%% *}"; }
if [[ $call == *" create "* ]]; then
  mkdir -p "$(after --prefix)"/{bin,lib}
  cp "$0" "$(after --prefix)/bin/python"
  : >"$(after --prefix)/lib/libpetsc.so"
fi
echo "${call//$'\n'/ }" >>"$HOME/calls"
while [[ $call == ${HOLD:-} && -e $HOME/hold ]]; do sleep 0.02; done
if [[ $call == ${FAIL:-} ]]; then
  echo "the stand-in gives up"
  exit 1
fi
case $call in
  *find_spec*) [[ -v FIREDRAKE_IS_ACTIVE ]] ;;
  dpkg-query*) echo installed ;;
  *" wheel "*)
    requirement=${!#}
    mkdir -p "$(after --wheel-dir)"
    : >"$(after --wheel-dir)/${requirement/==/-}-any.whl" ;;
  *" install "*.whl)
    wheel=${call##*/}
    record=${0%/bin/*}/lib/python3/site-packages/${wheel%-any.whl}.dist-info
    mkdir -p "$record"
    : >"$record/INSTALLER" ;;
esac
"""


class Machine:
    """A home directory with a copy of the scripts, and a path without the real installers."""

    def __init__(self, home):
        self.home, self.stack, self.checkout = home, home / "stack", home / "checkout"
        self.started = []
        shutil.copytree(CHECKOUT / "run" / "stack", self.checkout / "run" / "stack")
        for name in ("run/env", "run/build-stack", "environment.yml", "pyproject.toml"):
            shutil.copy(CHECKOUT / name, self.checkout / name)
        (home / "bin").mkdir()
        for tool in TOOLS.split():
            (home / "bin" / tool).symlink_to(shutil.which(tool))
        (home / "calls").touch()
        (home / "hold").touch()

    def write(self, name, text=""):
        path = self.home / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
        path.chmod(0o755)

    def install(self, *programs):
        for program in programs:
            self.write(f"bin/{program}", STAND_IN)

    def uninstall(self, program):
        (self.home / "bin" / program).unlink()

    def start(self, *command, **variables):
        process = subprocess.Popen(
            [self.checkout / "run" / "env", *(command or SHOW_STACK)],
            env={"HOME": self.home, "PATH": self.home / "bin", "PMM_STACK": self.stack} | variables,
            cwd=self.home,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
            # As in a terminal, even if the tests run in the background.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        self.started.append(process)
        return process

    def run(self, *command, **variables):
        return finish(self.start(*command, **variables))

    def calls(self, part=""):
        return [line for line in (self.home / "calls").read_text().splitlines() if part in line]

    def wait_for_call(self, part):
        deadline = time.monotonic() + 30
        while not self.calls(part):
            assert time.monotonic() < deadline, f"no call has {part!r}"
            time.sleep(0.01)

    def ran_in(self, done, directory="conda"):
        return (done.returncode, done.stdout) == (0, f"{self.stack / directory}\n")


def finish(process):
    output = process.communicate(timeout=30)
    return subprocess.CompletedProcess(process.args, process.returncode, *output)


@pytest.fixture
def machine(tmp_path):
    machine = Machine(tmp_path)
    yield machine
    for process in machine.started:
        if process.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.communicate()


@pytest.fixture
def built(machine):
    machine.install("micromamba")
    assert machine.ran_in(machine.run())
    machine.write("calls")
    return machine


@pytest.mark.parametrize("managers", ["micromamba mamba conda", "mamba conda", "conda"])
def test_the_first_manager_fetches_environment_yml_from_conda_forge_alone(machine, managers):
    machine.install(*managers.split())
    done = machine.run()
    assert machine.ran_in(done)
    assert "conda-forge" in done.stderr.splitlines()[0] and "from source" not in done.stderr
    (call,) = machine.calls(" create ")
    command, _, packages = call.partition(" --override-channels --channel conda-forge ")
    assert command == f"{managers.split()[0]} create --yes --prefix {machine.stack}/conda"
    listed = (CHECKOUT / "environment.yml").read_text().partition("dependencies:")[2].splitlines()
    assert packages.split() == [line.split()[1] for line in listed if line.lstrip().startswith("-")]
    assert "petsc4py" in packages and "::" not in packages


def test_environment_yml_has_no_other_channel():
    channels = (CHECKOUT / "environment.yml").read_text().partition("channels:")[2].partition("dependencies:")
    assert channels[0].split() == ["-", "conda-forge", "-", "nodefaults"]


def test_without_a_manager_the_quick_way_is_named_first(machine):
    done = machine.run()
    first, second, *_, last = done.stderr.splitlines()
    assert "micromamba, mamba or conda" in first and "five times as quick" in first
    assert "from source" in second
    assert (done.returncode, done.stdout) == (1, "") and "needs Debian's apt-get" in last


def test_an_active_firedrake_comes_before_a_built_stack(built):
    built.install("python3")
    assert built.ran_in(built.run())
    done = built.run(FIREDRAKE_IS_ACTIVE="")
    assert (done.returncode, done.stdout, done.stderr) == (0, "\n", "")


def test_a_conda_stack_stays_in_use_without_its_manager(built):
    built.uninstall("micromamba")
    done = built.run()
    assert built.ran_in(done) and not done.stderr and not built.calls()


def test_a_source_stack_stays_in_use_beside_a_manager(machine):
    script = (CHECKOUT / "run" / "build-stack").read_text()
    petsc, firedrake = (script.partition(f"{name}_version=")[2].split()[0] for name in ("petsc", "firedrake"))
    machine.install("micromamba", "apt-get", "dpkg-query", "python3", "gcc", "mpicc")
    machine.write("stack/petsc/PKG-INFO", f"Version: {petsc}\n")
    machine.write("stack/petsc/arch/lib/libpetsc.so")
    machine.write("stack/petsc/arch/lib/petsc/conf/error.log", "0\n")
    machine.write("stack/venv/bin/python", STAND_IN)
    machine.write(f"stack/venv/lib/python3/site-packages/firedrake-{firedrake}.dist-info/INSTALLER")
    assert machine.ran_in(machine.run(), "petsc")
    assert not machine.calls("micromamba") and not machine.calls("apt-get")


def test_new_requirements_are_installed_without_a_new_build(built):
    with open(built.checkout / "pyproject.toml", "a") as file:
        file.write("# changed\n")
    assert built.ran_in(built.run())
    assert built.calls(" install -r ") and not built.calls(" create ") and not built.calls(" wheel ")


@pytest.mark.parametrize("change", ["new package", "lost library"])
def test_a_stale_environment_is_made_again_with_what_was_compiled_against_it(built, change):
    if change == "new package":
        with open(built.checkout / "environment.yml", "a") as file:
            file.write("  - another\n")
    else:
        (built.stack / "conda" / "lib" / "libpetsc.so").unlink()
    assert built.ran_in(built.run())
    assert (len(built.calls(" create ")), len(built.calls(" wheel "))) == (1, 2)


@pytest.mark.parametrize(
    ("failing", "repeated"),
    [
        ("* create *", [" create "]),
        ("* wheel *h5py", ["--no-binary h5py"]),
        ("* wheel *firedrake==*", ["--no-binary firedrake"]),
        ("* install *.whl", []),
        ("*import firedrake", []),
    ],
)
def test_a_failed_build_resumes(machine, failing, repeated):
    machine.install("micromamba")
    failed = machine.run(FAIL=failing)
    assert (failed.returncode, failed.stdout) == (1, "")
    assert "the stand-in gives up" in failed.stderr and "again to resume" in failed.stderr
    assert not (machine.stack / "ready").exists()
    assert machine.ran_in(machine.run())
    for part in (" create ", "--no-binary h5py", "--no-binary firedrake"):
        assert len(machine.calls(part)) == 1 + (part in repeated)


def test_a_conda_build_resumes_without_its_manager(machine):
    machine.install("micromamba")
    assert machine.run(FAIL="* wheel *").returncode == 1
    machine.uninstall("micromamba")
    assert machine.ran_in(machine.run())


def test_control_c_also_stops_the_compiler_in_the_background(machine):
    machine.install("micromamba")
    process = machine.start(HOLD="* wheel *")
    machine.wait_for_call("--no-binary h5py")
    machine.wait_for_call("--no-binary firedrake")
    os.killpg(process.pid, signal.SIGINT)
    assert finish(process).returncode != 0
    assert machine.ran_in(machine.run())
    assert len(machine.calls(" create ")) == 1


@pytest.mark.parametrize("second_has_manager", [True, False])
def test_a_second_build_waits_for_the_first(machine, second_has_manager):
    machine.install("micromamba")
    first = machine.start(HOLD="* create *")
    machine.wait_for_call(" create ")
    if not second_has_manager:
        machine.uninstall("micromamba")
    second = machine.start()
    assert "Waiting for another build" in second.stderr.readline()
    (machine.home / "hold").unlink()
    assert machine.ran_in(finish(first)) and machine.ran_in(finish(second))
    assert len(machine.calls(" create ")) == len(machine.calls("import firedrake")) == 1


def test_a_path_with_spaces_is_refused(machine):
    machine.install("micromamba")
    done = machine.run(PMM_STACK=machine.home / "my stack")
    assert done.returncode == 1 and "Set PMM_STACK" in done.stderr and not machine.calls()


@pytest.mark.parametrize(
    ("arguments", "variables", "expected"),
    [
        ("-n 2", {}, "self,sm"),
        ("-n 2", {"OMPI_MCA_btl": "self,tcp"}, "self,tcp"),
        ("-n 2", {"SLURM_JOB_ID": "1"}, "unset"),
        ("--hostfile nodes", {}, "unset"),
        ("-H a,b", {}, "unset"),
    ],
)
def test_only_a_job_on_one_machine_is_held_to_shared_memory(built, arguments, variables, expected):
    built.write("bin/mpiexec", "#!/usr/bin/env bash\necho ${OMPI_MCA_btl-unset}")
    assert built.run("mpiexec", *arguments.split(), **variables).stdout == f"{expected}\n"


def test_64_bit_indices_come_from_source_and_never_replace_a_stack(built):
    done = built.run(PMM_INDICES="64")
    assert done.returncode == 1 and "has 32-bit indices" in done.stderr and built.ran_in(built.run())
    assert "must be 32 or 64" in built.run(PMM_INDICES="long").stderr
    done = built.run(PMM_INDICES="64", PMM_STACK=built.home / "wide")
    assert "from source" in done.stderr and not built.calls(" create ")
    assert "has 64-bit indices" in built.run(PMM_INDICES="32", PMM_STACK=built.home / "wide").stderr
