"""Compile src_cython/kernels.pyx once per vector target and precision."""

import os
import sysconfig
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

SOURCES = Path("src_cython")
GENERATED = Path("build", "cython")

# No -march=native: a wheel must run elsewhere. No -ffast-math: it breaks NaN handling
# and sets flush-to-zero for the whole process.
FLAGS = ["-O3", "-g0", "-fno-wrapv", "-fno-math-errno", "-ffp-contract=fast"]
TARGETS = {"baseline": []}
if sysconfig.get_platform().endswith("x86_64"):
    TARGETS["avx2"] = ["-march=x86-64-v3"]
    TARGETS["avx512"] = ["-march=x86-64-v4", "-mprefer-vector-width=512"]


def kernels(target: str, bits: int) -> Extension:
    # Cython names a module after its file, so each build gets a one-line file of its own.
    stub = GENERATED / f"{target}_float{bits}.pyx"
    if not stub.exists():
        GENERATED.mkdir(parents=True, exist_ok=True)
        stub.write_text('include "kernels.pyx"\n')
    return Extension(
        f"fdem._kernels.{stub.stem}",
        [str(stub)],
        include_dirs=[str(SOURCES)],
        depends=[str(path) for path in SOURCES.iterdir()],
        define_macros=[("REAL_BITS", str(bits))],
        extra_compile_args=FLAGS + TARGETS[target],
    )


class Build(build_ext):
    """Generate the C only when compiling, so that an sdist holds none, and use every core."""

    def run(self) -> None:
        self.parallel = self.parallel or os.cpu_count()
        translated = cythonize(
            self.extensions,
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
        for module, result in zip(self.extensions, translated, strict=True):
            module.sources = result.sources
        super().run()


setup(
    cmdclass={"build_ext": Build},
    ext_modules=[
        Extension("fdem._kernels.cpu", [str(SOURCES / "cpu.pyx")]),
        *(kernels(target, bits) for target in TARGETS for bits in (32, 64)),
    ],
)
