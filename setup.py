"""Builds the optional C++ kernel. Everything else is declared in pyproject.toml."""

import os
from importlib.util import find_spec
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext


class BuildSharedLibrary(build_ext):
    """The kernel is a plain shared library, so it needs no Python headers and is no module."""

    def get_ext_filename(self, fullname: str) -> str:
        return os.path.join(*fullname.split(".")) + ".native.so"

    def get_export_symbols(self, ext: Extension) -> list[str]:
        return []


def xla_headers() -> list[str]:
    jaxlib = find_spec("jaxlib")
    return [str(Path(jaxlib.origin).parent / "include")] if jaxlib and jaxlib.origin else []


kernel = Extension(
    "skhsmm.likelihood._kernel",
    sources=["skhsmm/likelihood/_kernel.cc"],
    depends=["skhsmm/likelihood/_numbers.h", "skhsmm/likelihood/_recursion.h"],
    include_dirs=xla_headers(),
    language="c++",
    extra_compile_args=[
        *("-std=c++17", "-O3", "-g0", "-w", "-Wno-psabi", "-fvisibility=hidden"),
        *("-ffp-contract=fast", "-fno-trapping-math", "-fno-math-errno"),
        "-fno-tree-slp-vectorize",  # it pairs up the scalar recursion, and slows it by a third
    ],
    optional=True,
)

setup(ext_modules=[kernel], cmdclass={"build_ext": BuildSharedLibrary})
