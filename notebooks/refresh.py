"""Run notebooks and save their outputs in place: python notebooks/refresh.py [NOTEBOOK ...]."""

import sys
import tempfile
from pathlib import Path

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient

NOTEBOOKS = sorted(Path(__file__).parent.glob("*.ipynb"))


def execute(notebook, folder):
    """Run the cells in `folder` with this interpreter, replacing their outputs."""
    # With no folder to search, an installed kernel named python3 cannot stand in for ours.
    manager = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    client = NotebookClient(
        notebook, km=manager, timeout=900, record_timing=False, coalesce_streams=True
    )
    with tempfile.TemporaryDirectory() as sockets:
        if sys.platform != "win32":
            # The kernel warns of unencrypted TCP, which is the default.
            manager.transport, manager.ip = "ipc", str(Path(sockets) / "kernel")
        client.execute(cwd=str(folder), cleanup_kc=True)


if __name__ == "__main__":
    for path in [Path(name) for name in sys.argv[1:]] or NOTEBOOKS:
        notebook = nbformat.read(path, as_version=4)
        execute(notebook, path.parent)
        nbformat.write(notebook, path)
        print(f"Refreshed {path.name}")
