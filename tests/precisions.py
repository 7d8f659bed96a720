"""For tests with the `tolerance` fixture that take too long to compile twice by default."""

import pytest

quick_in_one_precision = pytest.mark.parametrize(
    "tolerance", ["float32", pytest.param("float64", marks=pytest.mark.study)], indirect=True
)
