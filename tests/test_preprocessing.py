"""The transformers that go before a model."""

import numpy as np
import pandas as pd
import pytest

from skhsmm import SqrtScaler


def test_sqrt_scaler_inverts_keeps_the_index_and_names_a_negative_value(series):
    scaler = SqrtScaler().fit(series**2)
    pd.testing.assert_frame_equal(scaler.transform(series**2), series.abs())
    pd.testing.assert_frame_equal(scaler.inverse_transform(series.abs()), series**2)
    with pytest.raises(ValueError, match=r"Negative values.*-999 at row 1\b"):
        SqrtScaler().fit([[1], [-999], [np.nan]])
