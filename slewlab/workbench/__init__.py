"""`slewlab ui`: a workbench in the browser, on this machine only."""

import os
import socket
from pathlib import Path

from bsk_envs.support.errors import InputError, require_extra
from bsk_envs.support.files import FOLDER_VARIABLE

HOST = "127.0.0.1"


def ui(port: int = 8080, folder: str | os.PathLike[str] = ".") -> None:
    """Serve the workbench until interrupted.

    Args:
        port: On 127.0.0.1.
        folder: Where scenarios and runs are found and saved. Nothing outside it is opened.
    """
    require_extra("nicegui", "ui", "slewlab ui")
    if not 1 <= port <= 65_535:
        raise InputError(f"--port must be from 1 to 65535, got {port}.")
    if not Path(folder).is_dir():
        raise InputError(f"--folder {folder}: no such folder.")
    try:
        socket.create_server((HOST, port)).close()
    except OSError as error:
        raise InputError(f"--port {port}: {error.strerror}. Choose another.") from None
    from slewlab.workbench.page import serve

    os.chdir(folder)
    os.environ[FOLDER_VARIABLE] = os.path.realpath(".")
    try:
        serve(HOST, port)
    finally:
        del os.environ[FOLDER_VARIABLE]
