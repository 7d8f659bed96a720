"""ajcjax beside its peers. Run `python -m benchmarks --help` from the checkout."""

import jax

jax.config.update("jax_enable_x64", True)
