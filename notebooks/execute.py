"""Executes notebooks in place: python notebooks/execute.py [name ...]. The default is all."""

import argparse
import os
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).resolve().parent


def execute(path: Path) -> None:
    """Runs a notebook in this interpreter's environment, and saves it if every cell succeeds."""
    notebook = nbformat.read(path, as_version=4)
    client = NotebookClient(
        notebook,
        kernel_name="python3",
        timeout=1800,
        record_timing=False,
        coalesce_streams=True,
        resources={"metadata": {"path": str(FOLDER)}},
    )
    client.execute()
    for cell in notebook.cells:
        if cell.cell_type == "code":
            # Warnings and progress bars, which hold paths and timings of this machine.
            for output in cell.outputs:
                if output.get("name") == "stderr":
                    print(output.text, end="", file=sys.stderr)
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    notebook.metadata.pop("widgets", None)
    nbformat.write(notebook, path)


def main() -> None:
    available = {path.stem: path for path in sorted(FOLDER.glob("*.ipynb"))}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(available)}")
    names = [Path(name).stem for name in parser.parse_args().names] or list(available)
    if unknown := [name for name in names if name not in available]:
        parser.error(f"no notebook called {unknown[0]}; there are {', '.join(available)}")
    # The kernel is started as `python`, which must be this one, and imports this checkout.
    os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    os.environ["PYTHONPATH"] = str(FOLDER.parent)
    for name in names:
        print(f"Executing {name}", flush=True)
        execute(available[name])


if __name__ == "__main__":
    main()
