"""Earlier releases, unpacked from git's history so that they can be measured beside this one."""

import compileall
import io
import os
import subprocess
import sys
import tarfile
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

from benchmarks.page import ROOT

FIRST_RELEASE, LATEST_RELEASE = "b352820", "8717354"
OURS = "this checkout"
_SCRATCH = tempfile.TemporaryDirectory()


@cache
def unpacked(release: str) -> Path:
    """The folder with a release's files, for as long as this process lives."""
    archive = subprocess.check_output(["git", "archive", release], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder := Path(_SCRATCH.name, release), filter="data")
    return folder


@cache
def source(version: str) -> Path:
    """The folder with a version's packages, whose bytecode is ready as an install's would be."""
    root = ROOT if version == OURS else unpacked(version)
    for package in root.glob("*/__init__.py"):
        compileall.compile_dir(package.parent, quiet=2)
    return root


def start(version: str, cores: int, *arguments: str, **options: Any) -> subprocess.Popen[str]:
    """Python with a version's packages and that version's own caches, held to so many cores."""
    caches = dict.fromkeys(("SLEWLAB_CACHE", "NUMBA_CACHE_DIR"), str(caches_of(version)))
    process = subprocess.Popen(
        [sys.executable, *arguments],
        cwd=options.pop("cwd", None) or tempfile.mkdtemp(dir=_SCRATCH.name),
        env=os.environ | caches | {"PYTHONPATH": str(source(version))} | options.pop("env", {}),
        text=True,
        **options,
    )
    os.sched_setaffinity(process.pid, sorted(os.sched_getaffinity(0))[:cores])
    return process


def caches_of(version: str) -> Path:
    return Path(_SCRATCH.name, f"caches of {version}")
