"""Run the notebooks, and fail on the first error. With --save, store their fresh outputs.

pip install ".[notebooks]"
python scripts/run_notebooks.py [--save] [notebook ...]
"""

import argparse
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[1] / "notebooks"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("notebooks", nargs="*", type=Path, default=sorted(FOLDER.glob("*.ipynb")))
    parser.add_argument("--save", action="store_true")
    arguments = parser.parse_args()
    for path in arguments.notebooks:
        notebook = nbformat.read(path, as_version=4)
        resources = {"metadata": {"path": str(path.parent)}}
        NotebookClient(notebook, timeout=900, record_timing=False, resources=resources).execute()
        if arguments.save:
            nbformat.write(notebook, path)
        print(f"{path.name}: ran", flush=True)


if __name__ == "__main__":
    main()
