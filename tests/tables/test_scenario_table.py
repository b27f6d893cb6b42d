import pytest

import torchrisk as tr

TABLE = "id,A,remark,B,value\n7,100,checked,50.5,3\n8,101,,51,4\n"


def test_labels_and_remarks_are_not_factors_and_that_is_said(write):
    table = tr.read_scenarios(write(TABLE), "Value")
    assert (table.factors, table.scenarios.tolist(), table.values.tolist()) == (
        ["A", "B"],
        [[100, 50.5], [101, 51]],
        [[3], [4]],
    )
    assert "'id', 'remark'" in table.warnings[0]
    assert tr.read_scenarios(write(TABLE), ["value", "A"], factors=["B"]).values.tolist() == [[3, 100], [4, 101]]


def test_a_missing_value_is_refused_by_row(write):
    with pytest.raises(tr.InputError, match="row 3, column value"):
        tr.read_scenarios(write(TABLE.replace(",4", ",NaN")), "value")
