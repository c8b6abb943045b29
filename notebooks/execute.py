"""Execute the notebooks in this folder, and fail if a cell raises or warns."""

import argparse
import os
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError

FOLDER = Path(__file__).resolve().parent


def execute(path: Path, write: bool) -> str | None:
    """What went wrong, if anything. A notebook that fails is never written."""
    notebook = nbformat.read(path, as_version=4)
    client = NotebookClient(
        notebook,
        kernel_name="python3",
        timeout=600,
        record_timing=False,
        coalesce_streams=True,
        resources={"metadata": {"path": path.parent}},
    )
    # A backend chosen for scripts would keep the pictures out of the notebook.
    environment = {k: v for k, v in os.environ.items() if k != "MPLBACKEND"}
    try:
        client.execute(env=environment)
    except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
        return str(error)

    for cell in notebook.cells:
        cell.metadata.pop("execution", None)
        for output in cell.get("outputs", []):
            # A warning names the file that raised it, so it must not be stored either.
            is_noise = output.get("name") == "stderr"
            if is_noise and (write or "Warning" in output.text):
                return f"A cell wrote to stderr:\n{output.text}"
    if write:
        notebook.metadata.get("language_info", {}).pop("version", None)
        nbformat.write(notebook, path)
    return None


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="default: all of them")
    parser.add_argument("--write", action="store_true", help="store the new outputs")
    arguments = parser.parse_args()
    paths = arguments.notebooks or sorted(FOLDER.glob("*.ipynb"))
    if missing := [path for path in paths if not path.is_file()]:
        parser.error(f"there is no notebook {missing[0]}")

    failed = False
    for path in paths:
        fault = execute(path, arguments.write)
        print(f"{path.name}: {'ok' if fault is None else 'FAILED'}", flush=True)
        if fault is not None:
            print(fault, file=sys.stderr)
            failed = True
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
