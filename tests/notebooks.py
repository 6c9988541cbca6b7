"""Running the notebooks. `make notebooks` saves them with their outputs."""

import tempfile
from pathlib import Path

import nbclient
import nbformat

PATHS = sorted(Path(__file__).parent.parent.glob("notebooks/*.ipynb"))


def executed(path):
    with tempfile.TemporaryDirectory() as folder:
        options = dict(timeout=300, record_timing=False, resources={"metadata": {"path": folder}})
        return nbclient.NotebookClient(nbformat.read(path, 4), **options).execute()


def has_picture(notebook):
    outputs = [x for cell in notebook.cells for x in cell.get("outputs", [])]
    return any("image/png" in x.get("data", {}) for x in outputs)


if __name__ == "__main__":
    for path in PATHS:
        nbformat.write(executed(path), path)
