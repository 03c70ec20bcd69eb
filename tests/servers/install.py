"""Fetch the tests' servers into .servers/, and make sure that there is a Chromium.

Needs Debian or a derivative, and npm. What is already there is left alone.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

HOME = Path(__file__).parents[2] / ".servers"
INFLUXD = HOME / "influxdb/usr/bin/influxd"
VICTORIA_METRICS = HOME / "victoria-metrics/usr/bin/victoria-metrics"
NODE_MODULES = HOME / "node-opcua/node_modules"
NODE_OPCUA = "node-opcua@2.182.2"  # the last that runs on Node 20
PACKAGES = {"influxdb": INFLUXD, "victoria-metrics": VICTORIA_METRICS}


def run(*command, folder=None):
    quiet = os.environ | {"DEBIAN_FRONTEND": "noninteractive"}
    try:
        done = subprocess.run(command, cwd=folder, env=quiet, capture_output=True, text=True)
    except FileNotFoundError:
        sys.exit(f"the tests' servers need `{command[0]}`, which is not installed")
    if done.returncode:
        sys.exit(f"`{' '.join(map(str, command))}` failed:\n{done.stdout}{done.stderr}")


def unpack(package, apt_options):
    with tempfile.TemporaryDirectory(dir=HOME) as folder:
        run("apt-get", *apt_options, "download", package, folder=folder)
        (archive,) = Path(folder).glob("*.deb")
        run("dpkg-deb", "--extract", archive, "tree", folder=folder)
        shutil.rmtree(HOME / package, ignore_errors=True)
        Path(folder, "tree").rename(HOME / package)  # whole or not at all


def install_from_debian(pool):
    missing = [package for package, program in PACKAGES.items() if not program.exists()]
    has_chromium, is_root = shutil.which("chromium"), os.geteuid() == 0
    if not has_chromium and not is_root:
        sys.exit("the console's tests need Chromium: sudo apt-get install chromium")
    if has_chromium and not missing:
        return
    apt_options = []
    if not is_root:  # a package index of our own needs no privileges
        (HOME / "apt/partial").mkdir(parents=True, exist_ok=True)
        apt_options = ["-o", f"Dir::State::Lists={HOME}/apt", "-o", f"Dir::Cache={HOME}/apt"]
    run("apt-get", *apt_options, "update")
    jobs = [pool.submit(unpack, package, apt_options) for package in missing]
    if not has_chromium:
        run("apt-get", "install", "--yes", "--no-install-recommends", "chromium")
    for job in jobs:
        job.result()


def install_from_npm():
    if NODE_MODULES.exists():
        return
    with tempfile.TemporaryDirectory(dir=HOME) as folder:
        options = ["--ignore-scripts", "--no-package-lock", "--no-audit", "--no-fund"]
        run("npm", "install", "--prefix", folder, "--save-exact", *options, NODE_OPCUA)
        NODE_MODULES.parent.mkdir(exist_ok=True)
        Path(folder, "node_modules").rename(NODE_MODULES)


def main():
    HOME.mkdir(exist_ok=True)
    with ThreadPoolExecutor(max_workers=len(PACKAGES) + 1) as pool:
        npm = pool.submit(install_from_npm)
        install_from_debian(pool)
        npm.result()


if __name__ == "__main__":
    main()
