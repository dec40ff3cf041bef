"""Compile the kernels of src_cython/ once per vector target and precision."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import PlatformError

SOURCES = Path("src_cython")
GENERATED = Path("build", "cython")
PLATFORM = sysconfig.get_platform()  # that built for, which .ci/windows sets

# No -march=native: a wheel must run elsewhere. No -ffast-math: it breaks NaN handling
# and sets flush-to-zero for the whole process.
FLAGS = ["-O3", "-g0", "-fno-wrapv", "-fno-math-errno", "-ffp-contract=fast"]
FLAGS += ["-Wno-sign-compare", "-Wno-unused-function"]  # of the generated C
# Loops keep their sums in registers only where their counts are constants, by inlining. Left to
# itself, GCC stops inlining once a module has grown. Cython's own helpers may recur, and are left.
OURS_INLINE = re.compile(rb"^static CYTHON_INLINE (?=[^(\n]*\b__pyx_(f|fuse)_)", re.MULTILINE)
ALWAYS_INLINE = b"static inline __attribute__((always_inline)) "
TARGETS = {"baseline": []}
if PLATFORM.endswith(("x86_64", "amd64")):
    TARGETS["avx2"] = ["-march=x86-64-v3"]
    TARGETS["avx512"] = ["-march=x86-64-v4", "-mprefer-vector-width=512"]


def kernels(target: str, bits: int) -> Extension:
    name, source = f"{target}_float{bits}", "kernels" if bits == 32 else "general"
    return Extension(
        f"fdem._kernels.{name}",
        [str(SOURCES / f"{source}.pyx")],
        include_dirs=[str(SOURCES)],
        depends=[str(path) for path in SOURCES.rglob("*.*")],
        # Python finds a module by the name of its entry point, so each build renames that.
        define_macros=[("REAL_BITS", str(bits)), (f"PyInit_{source}", f"PyInit_{name}")],
        extra_compile_args=FLAGS + TARGETS[target],
    )


class Build(build_ext):
    """Generate the C only when compiling, so that an sdist holds none, and use every core."""

    def run(self) -> None:
        self.parallel = self.parallel or os.cpu_count()
        cythonize(
            [str(path) for path in SOURCES.glob("*.pyx")],
            build_dir=str(GENERATED),
            include_path=[str(SOURCES)],
            compiler_directives={
                "language_level": 3,
                "boundscheck": False,
                "wraparound": False,
                "initializedcheck": False,
                "cdivision": True,
                "auto_pickle": False,
            },
        )
        for path in (GENERATED / SOURCES).glob("*.c"):
            path.write_bytes(OURS_INLINE.sub(ALWAYS_INLINE, path.read_bytes()))
        for module in self.extensions:
            # An object file is named after its source, so each build gets a line of its own.
            stub = GENERATED / f"{module.name}.c"
            generated = Path(module.sources[0]).with_suffix(".c").as_posix()
            stub.write_text(f'#include "{generated}"\n', "utf-8")
            module.sources = [str(stub)]
        super().run()


class BuildForWindows(Build):
    """Calls GCC or Clang itself. setuptools would take MSVC, which has no vector extensions."""

    def run(self) -> None:
        self.command, self.runtime = windows_compiler()
        super().run()

    def build_extension(self, module: Extension) -> None:
        path = self.get_ext_fullpath(module.name)
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        given = " ".join(os.getenv(name, "") for name in ("CFLAGS", "LDFLAGS"))
        words = [*self.command, *module.extra_compile_args, *shlex.split(given.replace("\\", "/"))]
        words += [f"-D{name}={value}" for name, value in module.define_macros]
        words += [f"-I{folder}" for folder in (*module.include_dirs, *self.include_dirs)]
        words += ["-DNDEBUG", "-shared", *module.sources, "-o", path]
        words += [f"-L{folder}" for folder in self.library_dirs]
        self.spawn([*words, "-lpython{}{}".format(*sys.version_info), *self.runtime])


def windows_compiler() -> tuple[list[str], list[str]]:
    """The command with its flags, and the flags that link the C runtime."""
    names = [os.environ["CC"].strip('"')] if os.environ.get("CC") else ["gcc", "clang"]
    for compiler in filter(None, map(shutil.which, names)):
        asked = subprocess.run([compiler, "-dumpmachine"], capture_output=True)
        machine = asked.stdout.decode("ascii", "replace").strip()
        if not machine.startswith(("x86_64", "aarch64")):  # MSVC, or the MinGW of 32 bits
            continue
        if machine.endswith("msvc"):  # Clang, with Visual Studio's libraries
            return [compiler], []
        if machine.endswith(("mingw32", "windows-gnu")):
            flags = ["-DMS_WIN64", "-D_UCRT", "-static"]  # so that no DLL of MinGW's is needed
            if machine.endswith("mingw32"):
                # GCC aligns Windows' stack to 16 bytes, yet spills wider vectors as if it were
                # aligned for them (its bug 54412). From binutils 2.38 on, the assembler mends that.
                flags += ["-Wa,-muse-unaligned-vector-move"]
            # Python's own C runtime, and for MinGW's start-up code too.
            return [compiler, *flags], ["-lucrt", "-lmingwex", "-lmingw32", "-lucrt"]
    raise PlatformError(
        f"fdem's kernels need 64-bit MinGW-w64 or Clang, and no such {' or '.join(names)} was "
        "found. MSVC cannot build them. Install one, as with 'winget install "
        "BrechtSanders.WinLibs.POSIX.UCRT', open a new terminal, and try again. If it is not on "
        "the PATH, set CC to it."
    )


setup(
    cmdclass={"build_ext": BuildForWindows if PLATFORM.startswith("win") else Build},
    ext_modules=[
        Extension("fdem._kernels.cpu", [str(SOURCES / "cpu.pyx")], include_dirs=[str(SOURCES)]),
        *(kernels(target, bits) for bits in (32, 64) for target in TARGETS),
    ],
)
