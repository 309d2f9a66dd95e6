"""The fastest peers, fastclime and quantreg, through `Rscript`."""

import pathlib
import shutil
import subprocess
import tempfile

import numpy as np

SCRIPT = pathlib.Path(__file__).with_suffix(".R")


def missing(package: str) -> str | None:
    """Why an R package cannot be run, if it cannot."""
    if not shutil.which("Rscript"):
        return "Rscript is not installed"
    loads = subprocess.run(["Rscript", "-e", f"loadNamespace('{package}')"], capture_output=True)
    return f"R has no package {package}" if loads.returncode else None


def run(
    work: str, X: np.ndarray, y: np.ndarray, lam: float, knots: int = 0
) -> tuple[float, np.ndarray]:
    """The median seconds and the numbers found. fastclime must be told how many `knots` to hold."""
    with tempfile.TemporaryDirectory() as name:
        folder = pathlib.Path(name)
        for file, array in (("X.bin", X), ("y.bin", y)):
            np.asarray(array, float).tofile(folder / file)
        command = ["Rscript", SCRIPT, work, folder, repr(float(lam)), str(knots)]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        seconds, *found = np.fromfile(folder / "out.bin")
    return seconds, np.array(found)
