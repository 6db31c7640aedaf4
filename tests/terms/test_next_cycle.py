"""The gallery's example of `Memory`."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest


@pytest.mark.slow
@pytest.mark.whole
@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
def test_memory_sharpens_both_forecasts_of_drifting_cycles():
    crps = runpy.run_path(str(Path(__file__).parents[2] / "examples/next_cycle.py"))["crps"]
    plt.close("all")
    assert (crps["with memory"] < 0.8 * crps["independent dwells"]).all()
