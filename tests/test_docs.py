"""The Python in the README and the manual runs, and prints what the pages show."""

import re
from decimal import Decimal
from itertools import zip_longest
from typing import NamedTuple

import pytest

import skhsmm
from docs.pages import BLOCK, PAGES, ROOT, run
from skhsmm import plotting

# Digits within a name, a date or a time of day are text.
NUMBER = re.compile(r"(?<![\w.:-])(-?\d+(?:\.\d*)?)(?![\w:-])")
SAMPLES = re.compile(r"\b(ApproxHSMM|HarmonicApproxHSMM|RestActivityModel)\(")


class Tolerance(NamedTuple):
    """A number passes if it is within either. Whole numbers have no last decimal."""

    last_decimals: int
    share: float


# An optimiser stops a little elsewhere on another CPU, and that can tip the rounding.
OPTIMISED = Tolerance(last_decimals=1, share=0.005)
# There a sampler makes other draws, so this must hold the Monte Carlo error.
SAMPLED = Tolerance(last_decimals=2, share=0.05)


def agree(shown, printed, tolerance):
    decimals = max(len(number.partition(".")[2]) for number in (shown, printed))
    last_decimal = Decimal(10) ** -decimals if "." in shown + printed else 0
    gap = abs(Decimal(shown) - Decimal(printed))
    return gap <= tolerance.last_decimals * last_decimal or (
        gap <= tolerance.share * abs(float(shown))
    )


def same_line(shown, printed, tolerance):
    """Spaces are ignored, since the width of a column follows its digits."""
    old, new = NUMBER.split(shown), NUMBER.split(printed)
    if [text.split() for text in old[::2]] != [text.split() for text in new[::2]]:
        return False
    return all(agree(*pair, tolerance) for pair in zip(old[1::2], new[1::2], strict=True))


def differing_lines(shown, printed, tolerance):
    pairs = zip_longest(shown.splitlines(), printed.splitlines(), fillvalue="")
    return [pair for pair in pairs if not same_line(*pair, tolerance)]


@pytest.mark.whole
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page_shows_what_it_prints(page, recwarn):
    shown = page.read_text("utf-8")
    code = "".join(block["code"] for block in BLOCK.finditer(shown))
    tolerance = SAMPLED if SAMPLES.search(code) else OPTIMISED
    assert differing_lines(shown, run(page), tolerance) == []
    assert [str(one.message) for one in recwarn if issubclass(one.category, UserWarning)] == []


@pytest.mark.parametrize(
    ("shown", "printed", "optimised", "sampled"),
    [
        ("[0.8  19. ]", "[0.79 18.9]", True, True),
        ("-0.00", " 0.01", True, True),
        ("-1592.20", "-1593.00", True, True),
        ("0.52", "0.54", False, True),
        ("leads by 35.3.", "leads by 36.5.", False, True),
        ("26.9", "29.0", False, False),
        ("0.11", "-0.11", False, False),
        ("[1 1 0]", "[1 0 0]", False, False),
        ("2025-03-04 20:07", "2026-03-04 20:07", False, False),
        ("state_0 0.5", "state_1 0.5", False, False),
        ("0.5", "nan", False, False),
        ("0.5", "0.5\n0.5", False, False),
    ],
)
def test_the_comparison_passes_rounding_and_no_more(shown, printed, optimised, sampled):
    assert (differing_lines(shown, printed, OPTIMISED) == []) == optimised
    assert (differing_lines(shown, printed, SAMPLED) == []) == sampled


def test_the_gallery_shows_every_plot():
    scripts = (path.read_text("utf-8") for path in ROOT.glob("examples/*.py"))
    gallery = "".join(script for script in scripts if "\n====" in script)
    assert [name for name in plotting.__all__ if f"{name}(" not in gallery] == []


def test_the_reference_lists_every_public_name():
    assert set(skhsmm.__all__) <= set((ROOT / "docs/api.rst").read_text("utf-8").split())


def test_ci_runs_the_readmes_test_command():
    command = (ROOT / ".ci/run").read_text().splitlines()[-1]
    assert f"\n{command}\n" in (ROOT / "README.md").read_text("utf-8")
