"""Runs the notebooks and stores their outputs, for `make tutorials`: all, or those named.

Timings and standard error belong to one machine, so warnings are printed here instead.
"""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

for path in [*map(Path, sys.argv[1:])] or sorted(Path(__file__).parent.glob("*.ipynb")):
    print(path.name, flush=True)
    notebook = nbformat.read(path, 4)
    NotebookClient(notebook, record_timing=False, coalesce_streams=True).execute(cwd=path.parent)
    for cell in notebook.cells:
        for output in [o for o in cell.get("outputs", []) if o.get("name") == "stderr"]:
            print(output.text, file=sys.stderr)
            cell.outputs.remove(output)
    nbformat.write(notebook, path)
