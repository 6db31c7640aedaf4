"""Run the Python of the README and the manual, and write the results back into the pages.

A ``text`` block right after a ``python`` block holds what that prints, and an image right after
either is its figure. ``python docs/pages.py [PAGE ...]`` makes both anew.
"""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(
    r"^```python\n(?P<code>(?s:.*?))^```\n"
    r"(?:\n```text\n(?s:.*?)^```\n)?"
    r"(?P<image>\n!\[[^\]]*\]\((?P<path>.*)\)\n)?",
    re.MULTILINE,
)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if BLOCK.search(page.read_text("utf-8"))
]


def run(page: Path, save_figures: bool = False) -> str:
    """The page with fresh output. Its blocks share a namespace, and an empty working folder."""
    namespace = {"__name__": "__main__"}

    def with_output(block: re.Match) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(block["code"], f"<a block of {page.name}>", "exec"), namespace)
        if bool(block["image"]) != bool(plt.get_fignums()):
            raise ValueError(f"In {page.name}, a figure and an image must go together:\n{block[0]}")
        if block["image"] and save_figures:
            plt.savefig(
                page.parent / block["path"], bbox_inches="tight", metadata={"Software": None}
            )
        plt.close("all")
        lines = "".join(line.rstrip() + "\n" for line in printed.getvalue().splitlines())
        output = f"\n```text\n{lines}```\n" if lines else ""
        return f"```python\n{block['code']}```\n{output}{block['image'] or ''}"

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return BLOCK.sub(with_output, page.read_text("utf-8"))


if __name__ == "__main__":
    plt.switch_backend("Agg")
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        page.write_text(run(page, save_figures=True), "utf-8")
