"""Independent answers from NumPy and SciPy."""

import numpy as np
import scipy.integrate


def dense_generator(sources, targets, rates, size):
    matrix = np.zeros((size, size))
    np.add.at(matrix, (sources, targets), rates)
    np.fill_diagonal(matrix, 0)
    return matrix - np.diag(matrix.sum(axis=1))


def sqra_matrix(potential, beta, spacing, periodic=False):
    """The SQRA generator, point by point."""
    spacing, periodic = (np.broadcast_to(x, potential.ndim) for x in (spacing, periodic))
    edges = []
    for here in np.ndindex(potential.shape):
        for axis, size in enumerate(potential.shape):
            for step in (-1, 1):
                if periodic[axis] or 0 <= here[axis] + step < size:
                    there = (*here[:axis], (here[axis] + step) % size, *here[axis + 1 :])
                    if np.isfinite([potential[here], potential[there]]).all():
                        rise = potential[there] - potential[here]
                        ends = (np.ravel_multi_index(x, potential.shape) for x in (here, there))
                        edges.append((*ends, np.exp(-beta * rise / 2) / beta / spacing[axis] ** 2))
    return dense_generator(*map(list, zip(*edges, strict=True)), potential.size)


def radau(matrix_at, start, times, *, forward=True, stops=(), rtol=1e-11, atol=1e-14):
    """Integrate p Q forward from times[0], or Q u back from times[-1]. One row for each time."""
    grid = np.union1d(times, stops)[:: 1 if forward else -1]
    values = {grid[0]: np.asarray(start, float)}
    for a, b in zip(grid[:-1], grid[1:], strict=True):

        def jacobian(t, _, a=a, b=b):
            matrix = matrix_at(np.clip(t, min(a, b) + 1e-14, max(a, b) - 1e-14))
            return matrix.T if forward else -matrix

        solution = scipy.integrate.solve_ivp(
            lambda t, y: jacobian(t, y) @ y,
            (a, b),
            values[a],
            "Radau",
            jac=jacobian,
            rtol=rtol,
            atol=atol,
        )
        assert solution.success
        values[b] = solution.y[:, -1]
    return np.array([values[t] for t in times])


def central_differences(function, x, step=1e-5):
    x = np.asarray(x, float)
    moves = step * np.eye(x.size).reshape(-1, *x.shape)
    return np.reshape([(function(x + d) - function(x - d)) / (2 * step) for d in moves], x.shape)
