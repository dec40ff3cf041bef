"""fdem info"""

import platform
from argparse import Namespace
from importlib.metadata import version

from .. import __version__
from .._kernels import available_targets, target
from .._threads import default_threads


def run(arguments: Namespace) -> None:
    libraries = ["numpy", "scipy", "scikit-learn", "pyfftw"]
    facts = {
        "fdem": __version__,
        "vector target": f"{target()} (available: {', '.join(available_targets())})",
        "threads": default_threads(),
        "python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        "libraries": ", ".join(f"{name} {version(name)}" for name in libraries),
    }
    for name, fact in facts.items():
        print(f"{name:15}{fact}")
