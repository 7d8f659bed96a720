import jax
import jax.numpy as jnp
import pytest
from numpy.testing import assert_array_equal

from ajcjax._support.packing import packed


@pytest.mark.parametrize("floats", [True, False])
def test_packing_keeps_every_value_and_dtype(floats):
    numbers = [jnp.float64(-1e-300), jnp.float32(jnp.inf), jnp.float32(0.1), jnp.float64(jnp.nan)]
    tree = numbers, jnp.int32(-1), jnp.bool(True), jnp.bool(False), jnp.arange(3.0)
    bundle = jax.jit(lambda tree: packed(tree, floats))(tree)
    assert len(jax.tree.leaves(bundle)) == (2 if floats else 6)
    for found, given in zip(*map(jax.tree.leaves, (bundle.tree, tree)), strict=True):
        assert_array_equal(found, given, strict=True)
