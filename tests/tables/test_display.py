import numpy as np
import pandas as pd
import pytest

from foreband.tables.output.display import readable


@pytest.mark.parametrize(
    ("values", "shown"),
    [
        ([0.9535, 1, 0.9], ["0.954", "1.000", "0.900"]),
        ([2014.14, 2013.6], ["2014.1", "2013.6"]),
        ([276.3, 19.65, -0.0012], ["276.3", "19.6", "-0.0012"]),
        ([2.5e-9, 1.5e-9], ["2.5e-09", "1.5e-09"]),
        ([123456.7, -0.0, np.inf, np.nan], ["123457", "0", "inf", "-"]),
        (["text", 0.123456, None], ["text", "0.1235", "-"]),
    ],
)
def test_a_column_shares_its_decimals_and_hides_no_small_value(values, shown):
    assert readable(pd.DataFrame({"value": values}))["value"].tolist() == shown


def test_names_may_repeat():
    table = pd.DataFrame([[1.5, 2], [2.5, 3]], ["a", "a"], ["x", "x"])
    assert readable(table).to_numpy().tolist() == [["1.500", "2"], ["2.500", "3"]]
