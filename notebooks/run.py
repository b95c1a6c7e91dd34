"""Execute notebooks in place, and keep only what a reader needs: `python notebooks/run.py`."""

import os
import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat


def executed(path: Path) -> nbformat.NotebookNode:
    """Without progress bars, which go to standard error."""
    notebook = nbformat.read(path, 4)
    inline = os.environ | {"MPLBACKEND": "module://matplotlib_inline.backend_inline"}
    with tempfile.TemporaryDirectory() as folder:
        client = nbclient.NotebookClient(notebook, record_timing=False, timeout=1200)
        client.execute(cwd=folder, env=inline)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [x for x in cell.outputs if x.get("name") != "stderr"]
    return notebook


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb"))):
        nbformat.write(executed(path), path)
