"""Sets up .venv if need be, then runs a task. Further options go to the task's last command."""

import argparse
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
TASKS = {
    "demo": [["examples/demo.py"]],
    "test": [
        ["-m", "ruff", "check", "."],
        ["-m", "ruff", "format", "--check", "."],
        ["-m", "mypy"],
        ["-m", "pytest", "-q", "-n", "2", "--dist", "worksteal"],
    ],
    "notebooks": [["notebooks/execute.py"]],
    "check-install": [[".ci/check_install.py"]],
}


def python(*arguments: str) -> None:
    status = subprocess.call([PYTHON, *arguments], cwd=ROOT)
    if status:
        sys.exit(status)


def set_up(task: str) -> None:
    """Install the pinned packages that a task needs, unless this checkout has these very ones."""
    wanted = "\n".join(
        [str(ROOT), *((ROOT / name).read_text() for name in ("requirements-dev.txt", "setup.py"))]
    )
    everything = ENVIRONMENT / "installed.txt"
    stamp = ENVIRONMENT / "installed-demo.txt" if task == "demo" else everything
    if any(path.exists() and path.read_text() == wanted for path in (stamp, everything)):
        return
    print("Installing into .venv (first run only) ...", flush=True)
    # With links, as `python -m venv` makes them: copying onto one of its links would fail.
    venv.create(ENVIRONMENT, with_pip=True, symlinks=os.name != "nt")
    # The demo takes its data from scikit-learn, and only the versions from the requirements.
    packages = ["scikit-learn", "-c"] if task == "demo" else ["-r"]
    python("-m", "pip", "install", "-q", *packages, "requirements-dev.txt", "-e", ".")
    stamp.write_text(wanted)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=TASKS)
    options, rest = parser.parse_known_args()
    if sys.version_info < (3, 11):  # noqa: UP036 (this script runs before anything checks it)
        sys.exit("torch_cvvb needs Python 3.11 or newer.")
    set_up(options.task)
    *first, last = TASKS[options.task]
    for command in [*first, last + rest]:
        python(*command)
