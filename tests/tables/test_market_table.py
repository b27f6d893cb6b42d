import pytest

import torchrisk as tr

MARKET = "symbol,spot,vol,drift,dividend\nA,100,0.2,,0.01\nB,50,30%,0.1,\n"


def test_empty_cells_take_the_defaults(write):
    model = tr.read_market(write(MARKET), rate=0.04, correlation=0.3)
    assert model.vol.tolist() == [0.2, 0.3]
    assert model.drift.tolist() == pytest.approx([0.03, 0.1])
    assert (model.dividend.tolist(), model.correlation[0, 1], model.warnings) == ([0.01, 0], 0.3, ())
    assert "independent" in tr.read_market(write(MARKET)).warnings[0]


@pytest.mark.parametrize(
    "matrix",
    [
        ",A,B\nA,1,0.4\nB,0.4,1\n",
        "Correlations\n\nsymbol;C;B;A\na;0,1;0,4;1\nC;1;0,2;0,1\nB;0,2;1;0,4\n",
        "symbol,A,B\nA,100%,\nB,40%,1\n",
    ],
)
def test_a_matrix_is_matched_by_its_labels(write, matrix):
    assert tr.read_market(write(MARKET), correlation=write(matrix, "c.csv")).correlation.tolist() == [
        [1, 0.4],
        [0.4, 1],
    ]


@pytest.mark.parametrize(
    ("market", "matrix", "message"),
    [
        (MARKET.replace("0.2", "-0.2"), None, "row 2, column vol: the vol of 'A' must be at least 0"),
        (MARKET.replace("50", "0"), None, "row 3, column spot"),
        (MARKET.replace("0.2", ""), None, "row 2, column vol: the cell is empty"),
        (MARKET.replace("B", "A"), None, "'A' is in an earlier row"),
        (MARKET, ",A,C\nA,1,0\nC,0,1\n", "no row for 'B'"),
        (MARKET, ",A,B\nA,1,1.4\nB,1.4,1\n", "row 2, column B: a correlation must be between"),
        (MARKET, ",A,B\nA,1,0.4\nB,0.5,1\n", "mirror image"),
        (MARKET, "1,0.4\n0.4,1\n", "c.csv"),
    ],
)
def test_a_fault_is_refused_by_row(write, market, matrix, message):
    with pytest.raises(tr.InputError) as caught:
        tr.read_market(write(market), correlation=matrix and write(matrix, "c.csv"))
    assert message in str(caught.value)
