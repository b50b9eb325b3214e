"""Set everything up and run `emgrad demo`. Arguments are passed on to it."""

import subprocess
import sys

from environment import has_display, install_system_packages, python_with

arguments = sys.argv[1:]
wants_viewer = has_display() and "--no-gui" not in arguments
if wants_viewer and not install_system_packages(virtual_display=False):
    arguments.append("--no-gui")
sys.exit(subprocess.call([python_with("qt"), "-m", "napari_emgrad", "demo", *arguments]))
