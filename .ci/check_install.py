"""Install the committed package in each way that users do, and run the quick start outside it."""

import os
import shutil
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        subprocess.run(["git", "clone", "-q", ROOT, "clone"], check=True)
        subprocess.run([sys.executable, "-m", "build", "-o", "dist", "clone"], check=True)
        shutil.copy("clone/examples/quickstart.py", ".")
        wheel, sdist = (str(next(Path("dist").glob(pattern))) for pattern in ("*.whl", "*.tar.gz"))
        venv.create("env", with_pip=True)
        install = ["env/bin/pip", "install", "-q", "--no-cache-dir"]
        subprocess.run(["env/bin/pip", "install", "-q", f"{wheel}[plot]"], check=True)
        no_compiler = {"CC": "false", "CXX": "false"}
        for source, settings, backend in (
            (wheel, {}, "native"),
            (sdist, {}, "native"),
            (f"git+{ROOT.as_uri()}", {}, "native"),
            (sdist, no_compiler, "jax"),
        ):
            command = [*install, "--force-reinstall", "--no-deps", source]
            subprocess.run(command, check=True, env=os.environ | settings)
            run = ["env/bin/python", "quickstart.py", "--draws", "200"]
            print(f"== {source}\n{(output := subprocess.check_output(run, text=True))}", flush=True)
            if f"Back end: {backend}" not in output:
                sys.exit(f"{source} did not give the {backend} back end")


if __name__ == "__main__":
    main()
