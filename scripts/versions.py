"""Runs tests with the lowest versions that pyproject.toml allows, and with the newest.

    python3 scripts/versions.py [lowest] [newest] [pytest's arguments]

Without arguments for pytest, it runs the manual's examples and the combinations of commands.
"""

import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
RESOLUTIONS = {"lowest": "lowest-direct", "newest": "highest"}
TOOLS = ("hypothesis", "pytest", "pytest-qt", "pytest-xdist")
TESTS = ("tests/workflows/test_manual.py", "tests/workflows/test_combinations.py", "-n2", "-q")


def passes(name, pytest_arguments):
    with tempfile.TemporaryDirectory() as folder:
        venv.create(folder, with_pip=True)
        python = str(Path(folder, "Scripts" if os.name == "nt" else "bin", "python"))
        subprocess.run([python, "-m", "pip", "install", "-q", "uv"], check=True)
        # pip cannot choose the lowest versions.
        install = [python, "-m", "uv", "pip", "install", "-q", "--python", python]
        resolution = f"--resolution={RESOLUTIONS[name]}"
        subprocess.run([*install, resolution, "-e", ".[qt,distributed]"], cwd=ROOT, check=True)
        subprocess.run([*install, *TOOLS], check=True)
        environment = os.environ | {"QT_QPA_PLATFORM": "offscreen", "NUMBA_CACHE_DIR": folder}
        command = [python, "-m", "pytest", *pytest_arguments]
        return subprocess.run(command, cwd=ROOT, env=environment).returncode == 0


def main():
    names = [word for word in sys.argv[1:] if word in RESOLUTIONS] or list(RESOLUTIONS)
    pytest_arguments = [word for word in sys.argv[1:] if word not in RESOLUTIONS] or TESTS
    results = {name: passes(name, pytest_arguments) for name in names}
    for name, has_passed in results.items():
        print(f"The {name} versions {'pass' if has_passed else 'fail'}.")
    return int(not all(results.values()))


if __name__ == "__main__":
    sys.exit(main())
