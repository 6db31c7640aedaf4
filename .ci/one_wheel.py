"""``build`` puts the audited wheel in dist/, and ``install [pip options]`` installs that wheel."""

import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
DIST = ROOT / "dist"
WHEELS = "skhsmm-*.whl"
NEEDS_KERNEL = "from skhsmm.likelihood import _native; _native.resolve_backend('native')"


def python(*arguments: str | Path) -> None:
    """Isolated from the clone, whose package would hide the installed one."""
    subprocess.run([sys.executable, "-I", *arguments], check=True)


def build() -> None:
    for earlier in DIST.glob(WHEELS):
        earlier.unlink()
    with tempfile.TemporaryDirectory() as folder:
        # This goes by way of an sdist, so nothing of an earlier build gets in.
        python("-m", "build", "--outdir", folder, ROOT)
        # It fails on a wheel without the kernel, too.
        python("-m", "auditwheel", "repair", "--wheel-dir", DIST, *Path(folder).glob(WHEELS))


def install(*options: str) -> None:
    wheels = list(DIST.glob(WHEELS))
    if len(wheels) != 1:
        sys.exit(f"{DIST} holds {len(wheels)} wheels of skhsmm; run `tox -e wheel` first")
    python("-m", "pip", "install", "-q", "--force-reinstall", "--no-deps", wheels[0])
    python("-m", "pip", "install", "-q", *options, f"{wheels[0]}[test]")
    python("-c", NEEDS_KERNEL)


if __name__ == "__main__":
    commands = {"build": build, "install": install}
    commands[sys.argv[1]](*sys.argv[2:])
