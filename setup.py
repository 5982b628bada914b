"""Build the Cython kernels. Everything else is declared in pyproject.toml."""

import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

KERNELS = Path("smsurv/_ext")
# No -march or -ffast-math: wheels must run anywhere, so vector code is chosen at run time.
# Nothing traps, and saying so lets GCC vectorize a choice between two numbers. It alters no value.
FLAGS = [] if sys.platform == "win32" else ["-O3", "-g0", "-fno-trapping-math"]
# Cython's support for memoryviews is most of each module's C, so it is compiled once for all.
SUPPORT = "smsurv._ext._support"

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
support = Extension(SUPPORT, ["_support.c"], extra_compile_args=["-O1", "-g0"] if FLAGS else [])
modules = cythonize(
    [support, *extensions],
    build_dir="build",
    compiler_directives=directives,
    shared_utility_qualified_name=SUPPORT,
)
setup(ext_modules=modules, options={"build_ext": {"parallel": True}})
