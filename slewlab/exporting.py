"""Exporting a policy for flight."""

import os
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from bsk_envs.support.errors import ExportError, InputError, require_extra
from bsk_envs.support.files import atomic_path
from flight_export.agreement import mismatch
from flight_export.onnx_controller import OnnxController
from slewlab.catalogue import PRETRAINED_FOLDER, pretrained_path
from slewlab.outputs import output_folder

if TYPE_CHECKING:
    from flight_export.c.footprint import Footprint

_C_FILES = ("policy.c", "policy.h", "policy_vectors.h", "policy_selftest.c")


@dataclass(frozen=True)
class Export:
    """The files written, and how closely they follow their source, over the torque limit."""

    onnx: Path
    mismatch: float | None
    """ONNX against the trained policy; None if the source was ONNX."""
    c_files: tuple[Path, ...] = ()
    c_mismatch: float | None = None
    """C against ONNX; None without C, or without a compiler."""
    footprint: "Footprint | None" = None


def export(
    policy: str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    c: bool = False,
    monitor: bool = False,
    force: bool = False,
) -> Export:
    """Write policy.onnx from a run folder, a policy file or `pretrained:NAME`, and with `c` its C.

    `monitor` puts the safety monitor into the graph. Files go beside the source unless `out` is
    given. Another policy's files are replaced only with `force`, or in the run's own folder.
    """
    source, home = _find_source(policy)
    folder = home if out is None else Path(out)
    if c:
        require_extra("emx_onnx_cgen", "c", "C export")
    content, onnx_mismatch = onnx_content(source)
    c_mismatch = size = None
    with tempfile.TemporaryDirectory() as scratch:
        if monitor:
            from flight_export.monitored_onnx import with_monitor

            content = with_monitor(load_content(content, Path(scratch)))
        files = {"policy.onnx": content}
        if c:
            from flight_export.c.footprint import footprint

            loaded = load_content(content, Path(scratch))
            sources, c_mismatch = checked_c(loaded)
            files |= {name: text.encode() for name, text in sources.items()}
            size = footprint(loaded, sources)
    is_own = is_trained(source) and folder.exists() and folder.samefile(home)
    _write(output_folder(folder), files, force or is_own)
    c_files = tuple(folder / name for name in files if name in _C_FILES)
    return Export(folder / "policy.onnx", onnx_mismatch, c_files, c_mismatch, size)


def is_trained(source: Path) -> bool:
    """Whether a path is a run folder or its weights, rather than ONNX."""
    return source.is_dir() or source.suffix == ".safetensors"


def onnx_content(source: Path) -> tuple[bytes, float | None]:
    """A policy as ONNX, with its mismatch if it had to be traced."""
    if is_trained(source):
        from agents.runs.run_folder import load_policy
        from flight_export.onnx_export import checked_onnx

        return checked_onnx(load_policy(source))
    OnnxController(source)
    return source.read_bytes(), None


def load_content(content: bytes, scratch: Path) -> OnnxController:
    """ONNX content as a controller, by way of a file in the folder `scratch`."""
    (scratch / "policy.onnx").write_bytes(content)
    return OnnxController(scratch / "policy.onnx")


def checked_c(policy: OnnxController) -> tuple[dict[str, str], float | None]:
    """The C sources and, if there is a compiler, their mismatch; ExportError if that is large."""
    from flight_export.c.compiled import CController, host_compiler
    from flight_export.c.generate import TOLERANCE, c_sources

    sources, compiler = c_sources(policy), host_compiler()
    if compiler is None:
        return sources, None
    worst = mismatch(policy, CController(policy, sources, compiler), policy.scenario, episodes=4)
    if not worst <= TOLERANCE:
        raise ExportError(
            f"the C code differs from ONNX by {worst:.2g} of the torque limit, and "
            f"{TOLERANCE:g} is allowed. Nothing was written."
        )
    return sources, worst


def _find_source(policy: str | os.PathLike[str]) -> tuple[Path, Path]:
    """The policy's path, and the folder that its exports go to by default."""
    source = Path(policy)
    kind, _, name = os.fspath(policy).partition(":")
    if kind == "pretrained" and not source.exists():
        if not name:
            raise InputError("say which pretrained policy, as in pretrained:innocube.")
        return pretrained_path(name), Path()
    if not source.exists():
        raise InputError(f"{source}: no such run folder or file.")
    is_shipped = source.resolve().parent == PRETRAINED_FOLDER.resolve()
    return source, Path() if is_shipped else source if source.is_dir() else source.parent


def _write(folder: Path, files: dict[str, bytes], replace: bool) -> None:
    changed = [
        name
        for name, content in files.items()
        if (folder / name).exists() and (folder / name).read_bytes() != content
    ]
    if changed and not replace:
        raise InputError(
            f"{folder / changed[0]}: holds another policy. Choose another --out, or add --force."
        )
    if "policy.onnx" in changed and (folder / "policy.c").exists() and "policy.c" not in files:
        raise InputError(
            f"{folder / 'policy.c'}: would no longer match policy.onnx. Add --c, or choose "
            "another --out."
        )
    for name, content in files.items():
        with atomic_path(folder / name) as scratch:
            scratch.write_bytes(content)
