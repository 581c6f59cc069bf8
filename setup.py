"""Builds the C engine. Everything else is in pyproject.toml."""

import sys
from glob import glob

if sys.platform in ("win32", "cygwin", "msys"):
    sys.exit(
        "shmcache does not run on Windows. Install it in WSL, the Windows Subsystem for Linux "
        "(`wsl --install`), or in a Linux container."
    )

from setuptools import Extension, setup

# No -march: a wheel must run on every CPU of its platform.
# Debugging information is only line numbers, since the rest takes a fifth of the build's time.
OPTIMISE = ["-O2", "-g1", *(["-flto"] if sys.platform == "darwin" else ["-flto=auto", "-fno-plt"])]

setup(
    ext_modules=[
        Extension(
            "shmcache._native",
            sources=sorted(glob("native/**/*.c", recursive=True)),
            depends=sorted(glob("native/**/*.h", recursive=True)),
            include_dirs=["native"],
            define_macros=[("_GNU_SOURCE", "1")],
            extra_compile_args=["-std=c11", "-fvisibility=hidden", "-pthread", *OPTIMISE],
            extra_link_args=["-pthread", *OPTIMISE],
        )
    ]
)
