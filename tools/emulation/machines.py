"""A Python for each platform, with ooc's dependencies and a copy of the checkout, in a folder of its own."""

import hashlib
import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

from tools import environment
from tools.environment import ROOT

NEWEST_PYTHON = "3.15"  # that numba supports
_HUNG_SECONDS = 1200  # for one test
_MANYLINUX = ("manylinux2014", *(f"manylinux_2_{glibc}" for glibc in range(17, 29)))
_HOST_SETTINGS = ("PYTHON", "NUMBA", "OPENBLAS")  # variables that may name this Python or this processor
_PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
_REQUIREMENTS = [
    *_PROJECT["dependencies"],
    *(item for extra in ("parquet", "xlsx", "sklearn") for item in _PROJECT["optional-dependencies"][extra]),
    *("pandas", "pytest", "hypothesis", "pip", "setuptools>=77"),
]


def program(name: str, source: str) -> str:
    return shutil.which(name) or sys.exit(f"This platform needs {name}. Install {source}.")


class Machine:
    """This machine itself, with a Python from conda-forge."""

    version = NEWEST_PYTHON
    conda_platform = "linux-64"
    conda_packages: tuple[str, ...] = ()
    wheel_tags: tuple[str, ...] = ()
    requirements: tuple[str, ...] = ()  # pip picks those of this system, whatever the wheels are for

    def __init__(self, folder: Path) -> None:
        self.folder, self.prefix, self.source = folder, folder / "python", folder / "source"
        self.packages = self.prefix / "lib" / f"python{self.version}" / "site-packages"
        self.python = [str(self.prefix / "bin" / "python")]
        self.variables = {name: value for name, value in os.environ.items() if not name.startswith(_HOST_SETTINGS)}
        self.variables |= {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}

    def prepare(self) -> None:
        """Copy the checkout as it is now. The rest is done only if what it is made from has changed."""
        self._copy_checkout()
        recipe = [self.version, self.conda_packages, self.requirements, _REQUIREMENTS, _PROJECT["scripts"]]
        stamp, wanted = self.prefix / "installed", hashlib.sha256(repr([self.folder, recipe]).encode()).hexdigest()
        if stamp.exists() and stamp.read_text() == wanted:
            return
        print(f"Setting up {self.folder}", flush=True)
        shutil.rmtree(self.prefix, ignore_errors=True)
        self.install()
        flags = ["-qq", "--no-deps", "--no-index", "--no-build-isolation", "--no-warn-script-location"]
        if self.run("-m", "pip", "--isolated", "install", *flags, "--root-user-action", "ignore", "--editable", "."):
            sys.exit("ooc can't be installed there.")
        stamp.write_text(wanted)

    def install(self) -> None:
        conda = [program("micromamba", "it from https://mamba.readthedocs.io"), "create", "--yes", "--quiet"]
        conda += ["--no-pyc", "--channel", "conda-forge", "--platform", self.conda_platform]
        subprocess.run([*conda, "--prefix", self.prefix, f"python={self.version}", *self.conda_packages], check=True)
        pip = [*self.python, "-m", "pip", "install"]
        if self.wheel_tags:  # This machine's pip is much the quicker.
            pip = [sys.executable, "-m", "pip", "install", "--upgrade", "--target", str(self.packages)]
            pip += ["--only-binary", ":all:", "--python-version", self.version]
            pip += [f"--platform={tag}" for tag in self.wheel_tags]
        flags = ["--quiet", "--no-compile", "--no-warn-conflicts", "--no-warn-script-location"]
        subprocess.run([*pip, *flags, *self._packages()], env=self.variables, check=True)

    def _packages(self) -> list[str]:
        """pip would judge a marker by the Python that runs it, and not by the one that it installs for."""
        chosen = []
        for requirement in _REQUIREMENTS:
            before = re.fullmatch(r"(.*); python_version < '(.*)'", requirement)
            if before is None:
                chosen.append(requirement)
            elif self.version < before[2]:
                chosen.append(before[1])
        return [*chosen, *self.requirements]

    def _copy_checkout(self) -> None:
        """Compiled kernels stay in the copy's __pycache__ folders, for as long as their source is the same."""
        listing = ["git", "ls-files", "-z", "--cached", "--others", "--exclude-standard"]
        names = subprocess.check_output(listing, cwd=ROOT, text=True).split("\0")
        wanted = {self.source / name: ROOT / name for name in names if (ROOT / name).is_file()}
        for path in set(self.source.rglob("*.py")) - wanted.keys():
            path.unlink()
        for copy, path in wanted.items():
            if not copy.exists() or copy.read_bytes() != path.read_bytes():
                copy.parent.mkdir(parents=True, exist_ok=True)
                shutil.copy(path, copy)

    def run(self, *arguments: str) -> int:
        """Run its Python in the copy of the checkout."""
        return subprocess.call([*self.python, *arguments], cwd=self.source, env=self.variables)

    def test(self, arguments: list[str]) -> int:
        hung = ["-o", f"faulthandler_timeout={_HUNG_SECONDS}", "-o", "faulthandler_exit_on_timeout=true"]
        return self.run("-m", "pytest", "-p", "no:cacheprovider", *hung, *arguments)


class Native(Machine):
    """Whatever system this is, in the checkout's own environment."""

    def prepare(self) -> None:
        environment.prepare("dev")

    def run(self, *arguments: str) -> int:
        return environment.run("python", *arguments)


class Windows(Machine):
    """Windows 10 on x86-64, under wine."""

    # Before Python 3.13 dask waits for the coarse ticks of Windows' clock, and wine's clock has none.
    version, conda_platform = "3.13", "win-64"
    wheel_tags = ("win_amd64",)
    # Later releases of cryptography need bcryptprimitives.dll, which wine 8 lacks.
    requirements = ("colorama", "tzdata", "cryptography==42.0.5")

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self.wine = program("wine", "Debian's wine and wine64")
        self.packages = self.prefix / "Lib" / "site-packages"
        self.python = [self.wine, str(self.prefix / "python.exe")]
        self.variables |= {
            "LC_ALL": "C.UTF-8",  # for the names of files; Windows' own code page is then 1252
            "WINEPREFIX": str(folder / "wine"),
            "WINEDEBUG": "-all",
            # numpy needs Microsoft's C library, and Python crashes in wine's WMI. .NET and HTML would ask to download.
            "WINEDLLOVERRIDES": "ucrtbase=n,b;wbemprox,mscoree,mshtml=",
            "WINEPATH": ";".join(f"Z:{self.prefix / part}" for part in ("", "Scripts", "Library/bin")),
        }

    def install(self) -> None:
        super().install()
        subprocess.run([self.wine, "winecfg", "-v", "win10"], env=self.variables, check=True)
        # wine 8 lacks this call, which pip would make. Without it shutil copies files by itself.
        (self.packages / "sitecustomize.py").write_text("import _winapi; del _winapi.CopyFile2\n")

    def run(self, *arguments: str) -> int:
        """Through pipes, since Python for Windows can't start on a file or terminal of Linux's."""
        command, pipe = [*self.python, "-u", *arguments], subprocess.PIPE
        streams = {"stdin": pipe, "stdout": pipe, "stderr": subprocess.STDOUT}
        with subprocess.Popen(command, cwd=self.source, env=self.variables, **streams) as process:  # type: ignore[call-overload]
            process.stdin.close()
            while data := process.stdout.read1():
                sys.stdout.buffer.write(data)
                sys.stdout.flush()
        return process.returncode


class Emulated(Machine):
    """Linux on another processor, under qemu."""

    architecture: str
    processor: str

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self.interpreter, self.python = self.python[0], [str(self.prefix / "bin" / "emulated")]
        self.qemu = [program(f"qemu-{self.architecture}-static", "Debian's qemu-user-static"), "-cpu", self.processor]

    def install(self) -> None:
        """Python takes the script for itself, so the processes that it starts are emulated too."""
        super().install()
        script = Path(self.python[0])
        script.write_text(f'#!/bin/sh\nexec {shlex.join([*self.qemu, "-0", str(script), self.interpreter])} "$@"\n')
        script.chmod(0o755)


class Arm(Emulated):
    version, conda_platform, conda_packages = "3.14", "linux-aarch64", ("sysroot_linux-aarch64>=2.28", "libstdcxx")
    wheel_tags = tuple(f"{name}_aarch64" for name in _MANYLINUX)
    architecture, processor = "aarch64", "neoverse-n1"  # NEON without SVE, as in laptops

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self.qemu += ["-L", str(self.prefix / "aarch64-conda-linux-gnu" / "sysroot")]


class PlainX86(Emulated):
    version = "3.12"
    wheel_tags = tuple(f"{name}_x86_64" for name in _MANYLINUX)
    architecture, processor = "x86_64", "Nehalem"  # SSE4.2, without AVX or FMA: the least that numpy runs on

    def test(self, arguments: list[str]) -> int:
        """Compiling is what is slow under qemu. So the tests first run without it, to cache that processor's code."""
        ask = "from numba.core.registry import cpu_target as t; print(*t.target_context.codegen().magic_tuple()[1:])"
        name, features = subprocess.check_output([*self.python, "-c", ask], env=self.variables, text=True).split()
        if "+avx" in features:
            sys.exit(f"qemu's {self.processor} has AVX.")
        native = Machine(self.folder)
        native.variables |= {"NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": features}
        return native.test(arguments) or super().test(arguments)


USUAL = {"windows": Windows, "arm": Arm, "plain-x86": PlainX86, "newest-python": Machine}
MACHINES = USUAL | {"native": Native}
