"""Users' attitude profiles: CSV, TSV and CCSDS AEM files, and the smooth curve through them."""

import re
from collections.abc import Sequence
from pathlib import Path

from bsk_envs.references.profiles.aem import read_aem, write_aem
from bsk_envs.references.profiles.profile import Profile
from bsk_envs.references.profiles.table import read_table
from bsk_envs.support.delimited import MAX_BYTES
from bsk_envs.support.errors import InputError
from bsk_envs.support.files import read_text

__all__ = ["Profile", "read_profile", "write_aem"]


def read_profile(
    path: Path, order: str | None = None, columns: Sequence[str] | None = None
) -> Profile:
    """The profile in a file, whose kind is told by its content.

    `order` is "scalar-first" or "scalar-last". `columns` names a table's time column and then its
    four quaternion columns.
    """
    text = read_text(Path(path), MAX_BYTES)
    opening = text[:20_000]
    if opening.lstrip().startswith("<"):
        raise InputError(f"{path}: XML is not read. Save the AEM in keyword form, or use CSV.")
    if re.search(r"(?im)^\s*(CCSDS_\w+_VERS|META_START)\b", opening):
        return read_aem(text, str(path))
    return read_table(text, str(path), order, columns)
