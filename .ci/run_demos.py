"""Install admjax from a wheel and from a git URL, and run the demo of each outside the checkout.

Both copies use this interpreter's packages for their dependencies, and matplotlib. One takes the
CPU's plan, and the other the GPU's.
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PIP = sys.executable, "-m", "pip"
# No command needs a tenth of this on an idle core, so one that takes longer has hung.
SECONDS = 600


def run(folder: Path, *command: str | Path, **settings: str) -> str:
    """Run a command in `folder`, and return what it prints."""
    env = os.environ | settings
    return subprocess.check_output(command, cwd=folder, env=env, text=True, timeout=SECONDS)


def wheel(folder: Path) -> str:
    """Build a wheel, and return its path."""
    run(folder, *PIP, "wheel", "--no-deps", ROOT)
    return str(next(folder.glob("*.whl")))


def git_url(folder: Path) -> str:
    """Commit the files to a new repository, since CI's copy has none, and return its URL."""
    repository = folder / "admjax.git"
    run(folder, "git", "init", "--quiet", "--bare", repository)
    git = "git", f"--git-dir={repository}", f"--work-tree={ROOT}"
    run(ROOT, *git, "add", "--all")
    author = "-c", "user.name=CI", "-c", "user.email=ci@example.invalid"
    run(ROOT, *git, *author, "commit", "--no-gpg-sign", "--no-verify", "--message=Copy")
    return f"git+{repository.as_uri()}"


def check(source: Callable[[Path], str], plan: str) -> None:
    """Install from `source`, and see that this copy's demo recovers both signals and draws them."""
    start = time.monotonic()
    with tempfile.TemporaryDirectory() as directory:
        folder = Path(directory).resolve()
        site = folder / "site"
        run(folder, *PIP, "install", "--no-deps", "--target", site, source(folder))

        def python(*arguments: str) -> str:
            return run(folder, sys.executable, *arguments, PYTHONPATH=str(site))

        origin = python("-c", "import importlib.util as u; print(u.find_spec('admjax').origin)")
        assert Path(origin.strip()).is_relative_to(site), f"admjax comes from {origin}"
        printed = python("-m", "admjax", "--plot", "demo.png", "--tuned-for", plan)
        assert printed.count("status      converged") == 2, printed
        errors = re.findall(r"([\d.]+)% \(least squares: ([\d.]+)%", printed)
        assert [float(ours) < 0.7 * float(plain) for ours, plain in errors] == [True] * 2, printed
        assert (folder / "demo.png").stat().st_size > 10_000
    print(f"The {plan} demo from a {source.__name__} passed in {time.monotonic() - start:.0f} s")


if __name__ == "__main__":
    with ThreadPoolExecutor() as pool:
        list(pool.map(check, [wheel, git_url], ["cpu", "gpu"]))
