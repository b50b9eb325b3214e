"""Set everything up and run all tests, real-viewer tests included.

With --quick, the tests that are marked as slow are left out. Other arguments go to pytest.
"""

import os
import shutil
import subprocess
import sys

from environment import ROOT, has_display, install_browser, install_system_packages, python_with

arguments = sys.argv[1:]
if "--quick" in arguments:
    arguments.remove("--quick")
    arguments += ["-m", "not slow"]
else:
    install_browser()

if not install_system_packages(virtual_display=not has_display()):
    sys.exit(1)
command = [
    python_with("test"),
    "-m",
    "pytest",
    "--numprocesses=auto",
    "--maxprocesses=4",
    # Each process gets a long stretch of tests. Neighbouring tests need the same kernels and
    # fixtures, so dealing them out in turn would make every process compile and build them all.
    "--dist=worksteal",
    *arguments,
]
# The one threading layer that every machine has, and the least forgiving.
variables = {**os.environ, "NUMBA_THREADING_LAYER": "workqueue"}
# The test processes fill the cores already, and idle threads of BLAS and torch spin.
variables |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
if shutil.which("xvfb-run"):
    command = ["xvfb-run", "-a", "-s", "-screen 0 1400x900x24", *command]
    variables["QT_QPA_PLATFORM"] = "xcb"  # "offscreen" renders blank screenshots
sys.exit(subprocess.call(command, cwd=ROOT, env=variables))
