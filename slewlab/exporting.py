"""Exporting a policy for flight."""

import os
from dataclasses import dataclass
from pathlib import Path

from bsk_envs.errors import InputError
from bsk_envs.files import atomic_path
from flight_export.onnx_controller import OnnxController
from slewlab.outputs import output_folder


@dataclass(frozen=True)
class Export:
    """The files written, and how closely they follow their source."""

    onnx: Path
    mismatch: float | None
    """ONNX against the trained policy, over the torque limit; None if the source was ONNX."""


def export(
    policy: str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    force: bool = False,
) -> Export:
    """Write policy.onnx from a run folder, a .safetensors file or an ONNX file.

    It goes beside the source unless `out` is given. Outside its own run folder, a different
    policy.onnx is replaced only with `force`.
    """
    source = Path(policy)
    if not source.exists():
        raise InputError(f"{source}: no such run folder or file.")
    home = source if source.is_dir() else source.parent
    is_trained = source.is_dir() or source.suffix == ".safetensors"
    if is_trained:
        from agents.run_folder import load_policy
        from flight_export.onnx_export import checked_onnx

        content, mismatch = checked_onnx(load_policy(source))
    else:
        OnnxController(source)
        content, mismatch = source.read_bytes(), None
    target = output_folder(home if out is None else out) / "policy.onnx"
    is_own = is_trained and target.parent.samefile(home)
    if target.exists() and not (force or is_own) and target.read_bytes() != content:
        raise InputError(f"{target}: holds another policy. Choose another --out, or add --force.")
    with atomic_path(target) as scratch:
        scratch.write_bytes(content)
    return Export(target, mismatch)
