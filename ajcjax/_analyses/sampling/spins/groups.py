"""Statistics of paths that are independent between groups, but not within one."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Shaped

from ...._support.tracing import FULL_PRECISION

ByPath = Float[Array, "... groups lanes"]

_MOST_LANES = 32  # as in `flips.h`


@dataclasses.dataclass(frozen=True)
class Groups:
    """Path `p` is in group `p % groups`. Lanes that are left over run too, but do not count."""

    num_paths: int
    shape: tuple[int, int]  # groups, lanes

    @staticmethod
    def plan(num_paths: int, num_spins: int, least_groups: int) -> "Groups":
        """Few spins get few lanes: a shared clock ties their paths closely, and saves little."""
        most = max(min(num_paths // least_groups, num_spins // 2, _MOST_LANES), 1)
        lanes = 2 ** (most.bit_length() - 1)
        return Groups(num_paths, (-(-num_paths // lanes), lanes))

    @property
    def _counts(self) -> Bool[Array, "groups lanes"]:
        return self.num_paths > jnp.arange(np.prod(self.shape)).reshape(self.shape[::-1]).T

    def listed(self, values: Shaped[Array, "groups n lanes"]) -> Shaped[Array, "paths n"]:
        return jnp.moveaxis(values, 2, 0).reshape(-1, values.shape[1])[: self.num_paths]

    def _only(self, is_kept: Bool[Array, "groups lanes"], values: ByPath) -> ByPath:
        return jnp.where(jnp.broadcast_to(is_kept, values.shape), values, 0)

    def mean(self, values: ByPath) -> Float[Array, "..."]:
        return self._only(self._counts, values).sum(axis=(-2, -1)) / self.num_paths

    def standard_error(self, values: ByPath) -> Float[Array, "..."]:
        """From the scatter between the groups. One alone gives infinity."""
        mean, groups = self.mean(values), self.shape[0]
        if groups == 1:
            return jnp.full_like(mean, np.inf)
        sums = self._only(self._counts, values - mean[..., None, None]).sum(axis=-1)
        return _norm(sums) * ((groups / (groups - 1)) ** 0.5 / self.num_paths)

    def relative(self, energy: Float[Array, "... groups 2 lanes"]) -> tuple[Array, ByPath]:
        """An origin, and the energies from there, in which a large common part has cancelled."""
        coarse, fine = jnp.moveaxis(energy, -2, 0)
        origin = coarse[..., 0, 0] * int(self.shape[0] > 1)  # else `centred` would not remove it
        return origin, (coarse - origin[..., None, None]) + fine

    @property
    def halves(self) -> Bool[Array, "2 groups lanes"]:
        """What one half learns from the other is independent of its own paths, so adds no bias."""
        is_odd = (jnp.arange(self.shape[0]) % 2 == 1)[:, None]
        return jnp.stack([self._counts & ~is_odd, self._counts & is_odd])

    def _half_mean(self, half: Bool[Array, "groups lanes"], values: ByPath) -> ByPath:
        total = self._only(half, values).sum(axis=(-2, -1), keepdims=True)
        return total / jnp.maximum(half.sum(), 1).astype(values.dtype)

    def centred(self, values: ByPath) -> ByPath:
        """Less the mean of the other half."""
        even, odd = self.halves
        return self._only(even, values - self._half_mean(odd, values)) + self._only(
            odd, values - self._half_mean(even, values)
        )

    def slopes(self, later: ByPath, earlier: ByPath) -> Float[Array, "2 later earlier"]:
        """For each half, the regression of each row on each earlier one, in the other half."""

        def within(half: Array) -> Array:
            y, x = (self._only(half, z - self._half_mean(half, z)) for z in (later, earlier))
            size = _norm(x.reshape(len(x), -1))
            size = jnp.where(size > 0, size, 1)
            unit = x / size[:, None, None]
            return jnp.einsum("mgl,bgl->mb", y, unit, precision=FULL_PRECISION) / size[None]

        return jnp.clip(jnp.stack([within(half) for half in self.halves[::-1]]), 0, 1)


def _norm(values: Float[Array, "... n"]) -> Float[Array, "..."]:
    """Without squares that overflow or underflow."""
    largest = abs(values).max(axis=-1)
    return largest * jnp.linalg.norm(
        values / jnp.where(largest > 0, largest, 1)[..., None], axis=-1
    )
