"""The result of transition path theory, from the two committors and the density."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._generators import Generator
from ..._problems.bounds import clip_values
from ..._problems.solution import Result
from ..._sweep import Stats
from ..composite import Scalar, ratio
from .history import Mask
from .net_flux import Flux

Field = Float[Array, "*times states"]


class TransitionPaths(Result):
    """The statistics of reactive paths: those that came from the source and go to the target.

    Arrays have one row for each output time, and no time axis in the stationary case.

    Attributes:
        forward_committor: (T, N) `q+`, the chance of reaching the target before the source.
        backward_committor: (T, N) `q-`, the chance of having been in the source more recently
            than in the target. It is 0 outside the source where `density` is not above `atol`.
        density: (T, N) `p`, the distribution of the process.
        reactive_density: (T, N) `q- p q+`. Its sum is the chance of being on a reactive path.
        flux: (T, E) `q-_i p_i Q_ij q+_j`, in the order of the generator's `sources` and `targets`.
        net_flux: (T, E) `max(flux_ij - flux_ji, 0)`. Repeated edges share it in proportion.
            It is NaN where rounding or the tolerance has swallowed it.
        departure_rate: (T,) the flux out of the source.
        arrival_rate: (T,) the flux into the target.
        rate: Transitions per unit time, averaged over the horizon or the period.
        mean_transition_time: Their mean duration; NaN if `rate` is 0.
        times: The output times, or None in the stationary case.
        status: A `Status` code. See also `success` and `message`.
        stats: The work of all solves together.
    """

    forward_committor: Field
    backward_committor: Field
    density: Field
    reactive_density: Field
    flux: Flux
    net_flux: Flux
    departure_rate: Float[Array, "*times"]
    arrival_rate: Float[Array, "*times"]
    rate: Scalar
    mean_transition_time: Scalar
    times: Float[Array, " times"] | None
    status: Int[Array, ""]
    stats: Stats


def fields_at(
    generator: Generator,
    source: Mask,
    target: Mask,
    floor: Scalar,
    times: Float[Array, " times"],
    layers: Float[Array, "layers times states"],
    forward: Field,
) -> dict[str, Array]:
    """The fields of `TransitionPaths` that have a row for each time, but for the net flux."""
    layers, forward = (clip_values(values, 0, 1) for values in (layers, forward))
    density = clip_values(layers.sum(axis=0), 0, 1)
    labelled = jnp.where(target[None], 0, clip_values(layers[1:].sum(axis=0), 0, density))
    starts, ends = generator.sources, generator.targets
    rates = jax.vmap(generator._edge_rates)(times).astype(forward.dtype)
    flux = jnp.where((starts == ends)[None], 0, labelled[:, starts] * rates * forward[:, ends])
    return {
        "forward_committor": forward,
        "backward_committor": jnp.where(source[None], 1, ratio(labelled, density, floor)),
        "density": density,
        "reactive_density": labelled * forward,
        "flux": flux,
        "departure_rate": jnp.where(source[starts][None], flux, 0).sum(axis=1),
        "arrival_rate": jnp.where(target[ends][None], flux, 0).sum(axis=1),
    }


def averages(rate: Scalar, reactive_share: Scalar) -> dict[str, Array]:
    """By Little's law, the share of time spent in transitions is their rate times their length."""
    rate = clip_values(rate, 0, jnp.inf)
    duration = jnp.where(rate > 0, ratio(reactive_share, rate), jnp.nan)
    return {"rate": rate, "mean_transition_time": duration}
