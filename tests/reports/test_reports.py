import dataclasses

import numpy as np
import pytest
from scipy import stats

import torchrisk as tr
from torchrisk.reports import terminal
from torchrisk.reports.figures import rounded


@pytest.fixture(scope="module")
def result():
    return tr.estimate(tr.GaussianProblem(pricing="auto"), budget=5e5)


def test_the_plot_shows_the_density_and_marks_the_measures(result):
    body, _ = tr.plot_losses(result).axes
    density, edges, _ = body.patches[0].get_data()
    np.testing.assert_allclose(density, stats.norm.pdf((edges[1:] + edges[:-1]) / 2), atol=0.003)
    assert [line.get_xdata()[0] for line in body.lines] == [item.estimate for item in result.measures]


def test_users_text_stays_text_in_the_terminal(result, capsys):
    terminal.print_result(dataclasses.replace(result, warnings=["[bold]x[/red] :smile: \x1b[2J\nerror: no"]))
    assert capsys.readouterr().err == "warning: [bold]x[/red] :smile: \\x1b[2J\\nerror: no\n"


@pytest.mark.parametrize(
    ("numbers", "texts"),
    [((0, 0, 0), ("0", "0", "0")), ((0.0010049, 0.00098, 0.00103), ("0.001005", "0.000980", "0.001030"))],
)
def test_figures_keep_two_digits_of_their_interval(numbers, texts):
    assert rounded(*numbers) == texts
