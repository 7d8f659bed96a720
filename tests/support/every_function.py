"""A small call of each public function that computes, as a function of one positive number."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import ajcjax as ajc

POTENTIAL = np.array([0, 1, 0.2, 0.7])
FIRST, LAST, UNIFORM = np.arange(4) == 0, np.arange(4) == 3, np.full(4, 0.25)
TIMES, PAIR = [0, 0.3, 1], ajc.ising([0.5, 0], np.eye(2, k=1))


def driven(x):
    protocol = ajc.Protocol([0, 0.5, 1], [1, x, 2])
    return ajc.sqra(POTENTIAL, protocol, spacing=1.0)


def steady(x):
    return ajc.sqra(POTENTIAL, x, spacing=1.0)


def switched(x):
    matrix = 1 - np.eye(4)
    return ajc.piecewise([matrix, x * matrix], [0, x / 10, 1]) + 2 * ajc.constant(matrix)


def sampled_energy(x):
    paths = {"key": jax.random.key(0), "num_paths": 8}
    return ajc.sample_spins(PAIR, lambda t: x * t, TIMES, **paths).mean_energy


@functools.cache
def decays():
    with jax.ensure_compile_time_eval():
        return ajc.reactions([("A -> 0", "k")], {"A": 3}, {"k": 1.0}).truncate(1)


def hidden(x):
    rows = np.array([[0.9, 0.1, 0, 0], [0.1, 0.5, 0.5, 0.1], [0, 0, 0.2, 1]])
    return ajc.log_likelihood(steady(x), [0, 0, 0], TIMES, rows).values


CALLS = {
    "propagate": lambda x: ajc.propagate(driven(x), FIRST, TIMES).values[-1],
    "uniformised": lambda x: ajc.propagate(switched(x), FIRST, TIMES).values[-1],
    "fixed grid": lambda x: ajc.koopman(driven(x), LAST, TIMES, method=ajc.FixedGrid(2)).values[0],
    "rates": lambda x: (driven(x) * x + switched(x)).matrix(0.4).data,
    "jump operator": lambda x: ajc.JumpOperator(driven(x), TIMES).koopman(LAST)[0],
    "transition_matrix": lambda x: ajc.transition_matrix(steady(x), TIMES).values[-1, 0],
    "holding_time": lambda x: ajc.holding_time(driven(x), TIMES).survival[-1],
    "jump_kernel": lambda x: ajc.jump_kernel(driven(x), 0, 1).data,
    "committor": lambda x: ajc.committor(driven(x), LAST, FIRST, TIMES).values[0],
    "stationary_committor": lambda x: ajc.stationary_committor(steady(x), LAST, FIRST).values,
    "stationary_distribution": lambda x: ajc.stationary_distribution(steady(x)).values,
    "passage time": lambda x: ajc.mean_first_passage_time(steady(x), LAST).values,
    "running_cost": lambda x: ajc.running_cost(driven(x), TIMES, jump_cost=1.0).values[0],
    "occupation": lambda x: ajc.occupation(driven(x), FIRST, TIMES).time[-1],
    "thermodynamics": lambda x: ajc.thermodynamics(driven(x), UNIFORM, TIMES).heat[::-1],
    "net_jumps": lambda x: ajc.occupation(driven(x), FIRST, TIMES).net_jumps[-1],
    "entropy_production": lambda x: ajc.entropy_production(switched(x), FIRST, TIMES).values,
    "fluctuations": lambda x: ajc.fluctuations(
        steady(x), FIRST, TIMES, jump_cost=1.0, tilts=[1]
    ).log_generating[-1],
    "work_fluctuations": lambda x: (
        ajc.work_fluctuations(
            ajc.sqra(lambda t: x * t * POTENTIAL, 1.0, spacing=1.0), UNIFORM, TIMES
        ).variance
    ),
    "first_passage": lambda x: ajc.first_passage(driven(x), FIRST, LAST, TIMES).density,
    "relaxation": lambda x: ajc.relaxation(driven(x), 0.3, 2).rates,
    "transition_paths": lambda x: ajc.transition_paths(steady(x), FIRST, LAST).net_flux,
    "periodic": lambda x: ajc.periodic_distribution(driven(x), TIMES).values[0],
    "coherent_sets": lambda x: ajc.coherent_sets(steady(x), UNIFORM, TIMES, 2).singular_values,
    "log_likelihood": lambda x: ajc.log_likelihood(driven(x), [0] * 3, TIMES, [0, 1, 3]).values,
    "hidden states": hidden,
    "reactions": lambda x: decays().solve(TIMES, {"k": x}).mean("A"),
    "sample_spins": sampled_energy,
    "spins": lambda x: ajc.ising(jnp.stack([x, -x]), np.eye(2, k=1)).generator(x).rates(),
}
SAMPLERS = {
    "sample": lambda x: ajc.sample(
        driven(x), UNIFORM, TIMES, key=jax.random.key(0), num_paths=9
    ).states[:, -1],
}


def weighted(name):
    def scalar(x):
        values = CALLS[name](x)
        return values @ np.arange(1, len(values) + 1).astype(values.dtype)

    return scalar
