"""Builds the environment that the demo or the tests run in, from nothing but Python and pip."""

import ctypes.util
import hashlib
import os
import shutil
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent

# The environments are installed without bytecode, so Python must be free to write it.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

# No wheel ships these. Debian and Ubuntu package: the library that it provides.
QT_PACKAGES = {
    "libgl1": "GL",
    "libegl1": "EGL",
    "libglx-mesa0": "GLX_mesa",
    "libglib2.0-0": "glib-2.0",
    "libdbus-1-3": "dbus-1",
    "libfontconfig1": "fontconfig",
    "libxkbcommon-x11-0": "xkbcommon-x11",
    "libxcb-cursor0": "xcb-cursor",
    "libxcb-icccm4": "xcb-icccm",
    "libxcb-image0": "xcb-image",
    "libxcb-keysyms1": "xcb-keysyms",
    "libxcb-randr0": "xcb-randr",
    "libxcb-render-util0": "xcb-render-util",
    "libxcb-shape0": "xcb-shape",
    "libxcb-xinerama0": "xcb-xinerama",
}
VIRTUAL_DISPLAY_PACKAGES = {"xvfb": "xvfb-run", "xauth": "xauth"}
DRIVER_AND_FONT_PACKAGES = ["libgl1-mesa-dri", "fonts-dejavu-core"]


def has_display():
    return sys.platform != "linux" or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY")))


def missing_system_packages(virtual_display):
    if sys.platform != "linux":
        return []
    missing = [name for name, lib in QT_PACKAGES.items() if not ctypes.util.find_library(lib)]
    if virtual_display:
        missing += [
            name for name, tool in VIRTUAL_DISPLAY_PACKAGES.items() if not shutil.which(tool)
        ]
    return missing + DRIVER_AND_FONT_PACKAGES if missing else []


def install_browser():
    """Install Chromium on Debian, if that is allowed. Without it, one test is skipped."""
    release = Path("/etc/os-release")
    is_debian = release.exists() and "ID=debian" in release.read_text().split()
    if is_debian and os.geteuid() == 0 and not shutil.which("chromium"):
        print("Installing system packages: chromium", flush=True)
        apt = ["env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "-qq"]
        for command in (["update"], ["install", "-y", "--no-install-recommends", "chromium"]):
            subprocess.run([*apt, *command], stdout=subprocess.DEVNULL, check=False)


def install_system_packages(*, virtual_display):
    """Returns whether they are all there. If not, the line to run has been printed."""
    missing = missing_system_packages(virtual_display)
    if not missing:
        return True
    as_root = [] if os.geteuid() == 0 else ["sudo", "-n"]
    if all(map(shutil.which, ["apt-get", *as_root[:1]])):
        print("Installing system packages:", *missing, flush=True)
        apt = [*as_root, "env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "-qq"]
        for command in (["update"], ["install", "-y", "--no-install-recommends", *missing]):
            subprocess.run([*apt, *command], stdout=subprocess.DEVNULL, check=False)
        if not missing_system_packages(virtual_display):
            return True
    print(
        "napari needs system packages that could not be installed. On Debian or Ubuntu, run:\n"
        f"    sudo apt-get update && sudo apt-get install -y {' '.join(missing)}",
        file=sys.stderr,
    )
    return False


def python_with(extra):
    """The interpreter of an environment that has this checkout and one of its extras."""
    if sys.version_info < (3, 11):  # noqa: UP036 (this runs on whatever Python the user has)
        sys.exit("napari-emgrad needs Python 3.11 or later.")
    folder = ROOT / ".venvs" / extra
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    recipe = (ROOT / "pyproject.toml").read_bytes() + f"{ROOT}{sys.version}".encode()
    stamp = folder / f"ready-{hashlib.sha256(recipe).hexdigest()[:16]}"
    if not stamp.exists():
        print(f"Setting up {folder}. This takes a minute or two, once.", flush=True)
        # Without a pip of its own, since Debian's Python cannot always supply one.
        venv.create(folder, symlinks=os.name != "nt")
        own_pip = [str(python), "-m", "pip"]
        pip = [sys.executable, "-m", "pip", "--python", str(python)]
        if subprocess.call(
            [*pip, "--version"], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        ):
            venv.create(folder, symlinks=os.name != "nt", with_pip=True)  # pip is old or absent
            pip = own_pip
        # Most modules are never imported, so compiling them all would only take time.
        install = ["install", "--quiet", "--no-compile"]
        for command in (
            [*pip, *install, "--upgrade", "pip"],  # A new pip chooses versions much faster.
            [*own_pip, *install, "--editable", f"{ROOT}[{extra}]"],
        ):
            if subprocess.call(command):
                sys.exit("pip could not install the dependencies; its message is above.")
        stamp.touch()
    return str(python)


if __name__ == "__main__":
    python_with("test")
