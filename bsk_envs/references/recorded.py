"""Users' attitude profiles, each read once however many worlds follow it."""

from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

from bsk_envs.scenario.task import Reference

if TYPE_CHECKING:
    from bsk_envs.references.profiles import Profile


def load_profile(reference: Reference) -> "Profile":
    """The profile that a reference table names."""
    path = Path(reference.file or "")
    version = (path.stat().st_mtime_ns, path.stat().st_size) if path.is_file() else None
    whole = {"start": 0.0, "end": None, "randomise": False, "varied": False}
    return _read(path, version, reference.model_copy(update=whole))


@lru_cache(maxsize=2)
def _read(path: Path, _version: object, options: Reference) -> "Profile":
    from bsk_envs.references.profiles import read_profile  # SciPy's splines are slow to import

    return read_profile(path, options.quaternion_order, options.columns, options)
