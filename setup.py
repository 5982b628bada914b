"""Build the Cython kernels. Everything else is declared in pyproject.toml."""

import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

KERNELS = Path("smsurv/_ext")
# No -march or -ffast-math: wheels must run anywhere, so vector code is chosen at run time.
FLAGS = [] if sys.platform == "win32" else ["-O3", "-g0"]

extensions = [
    Extension(
        f"smsurv._ext.{source.stem}",
        [source.as_posix()],
        include_dirs=[KERNELS.as_posix()],
        depends=[header.as_posix() for header in KERNELS.glob("*.h")],
        extra_compile_args=FLAGS,
    )
    for source in sorted(KERNELS.glob("*.pyx"))
]
directives = {
    "language_level": 3,
    "boundscheck": False,
    "wraparound": False,
    "initializedcheck": False,
    "cdivision": True,
}
setup(ext_modules=cythonize(extensions, build_dir="build", compiler_directives=directives))
