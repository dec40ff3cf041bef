"""Compile the kernels of src_cython/ once per vector target and precision."""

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
FLAGS += ["-Wno-sign-compare", "-Wno-unused-function"]  # of the generated C
# Loops keep their sums in registers only where their counts are constants, by inlining. Left to
# itself, GCC stops inlining once a module has grown.
FLAGS += ["-DCYTHON_INLINE=inline __attribute__((always_inline))"]
TARGETS = {"baseline": []}
if sysconfig.get_platform().endswith("x86_64"):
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
        for module in self.extensions:
            # An object file is named after its source, so each build gets a line of its own.
            stub = GENERATED / f"{module.name}.c"
            stub.write_text(f'#include "{Path(module.sources[0]).with_suffix(".c")}"\n')
            module.sources = [str(stub)]
        super().run()


setup(
    cmdclass={"build_ext": Build},
    ext_modules=[
        Extension("fdem._kernels.cpu", [str(SOURCES / "cpu.pyx")]),
        *(kernels(target, bits) for bits in (32, 64) for target in TARGETS),
    ],
)
