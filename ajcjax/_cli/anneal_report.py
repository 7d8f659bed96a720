"""What `anneal` prints and writes."""

import io
import json
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._optimise import Protocol
from .._optimise.noisy import SIGNIFICANT
from .._support.atomic import atomic_write, atomic_writes
from .adapters import SampledSpinsAdapter
from .anneal_baselines import SPEED
from .anneal_job import AnnealingJob, ProtocolRun
from .anneal_sampled import BEST_GEOMETRIC
from .anneal_search import AnnealingResult, BestSoFar

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FILES = ("protocol.csv", "summary.json", "anneal.png")
BEST = "best.csv"
INTERRUPTED = "interrupted.csv"  # a name of its own, to keep the results of an earlier run whole
SUMMARY_VERSION = 1
# An axis turns logarithmic where its values span more than this factor.
WIDE_RANGE = 25
CURVE_POINTS = 500
RTOL = 1e-3  # within which an objective ties with a baseline's, or a beta is at its bound

_WIDEN = "lower --beta-min", "raise --beta-max"
_ADVICE = {
    "converged": "Tuning converged",
    "max_steps": "Tuning has not converged (raise --max-steps); it stopped",
    "stalled": "Tuning has not converged; it found no better protocol",
    "noise": "Noise hid any further gain (to average more, raise --max-steps); tuning stopped",
    "no_gain": "Tuning could not be told to gain on its start; it stopped",
}


def print_table(job: AnnealingJob, result: AnnealingResult) -> None:
    tuned, baselines, tuning = result.tuned, result.baselines, result.tuning
    print(f"\n{'protocol':<36}final {job.quantity}")
    for name, run in _ranked(job, {"tuned": tuned} | baselines).items():
        note = "" if job.allows(run) else "  (leaves the bounds)"
        print(f"{_title(name, run):<36}{_value(run, 6)}{note}")
    failed = f", with {tuning.failures} failed trials" if tuning.failures else ""
    ending = f"{_ADVICE[tuning.reason]} after {len(tuning.history) - 1} steps{failed}."
    if result.lowest is not None:
        ending += f"\nThe lowest energy found is {result.lowest.energy:.10g}."
    print("", ending, *_shortcomings(job, result), sep="\n", flush=True)


def _shortcomings(job: AnnealingJob, result: AnnealingResult) -> Iterator[str]:
    for name, run in result.baselines.items():
        noise = SIGNIFICANT * np.hypot(run.error or 0, result.tuning.standard_error or 0)
        tie = RTOL * abs(run.value) + noise
        if run is result.tuned and result.tuning.value > job.loss(run) + tie:
            yield (
                f"Tuning fell short of the baseline {_title(name, run)}, so that is the result. "
                "Raise --pieces or --max-steps."
            )
        elif job.beats(run, result.tuned):
            betas = np.asarray(run.protocol.values)
            beyond = betas.min() < job.bounds[0], betas.max() > job.bounds[1]
            ends = zip(_WIDEN, (betas.min(), betas.max()), beyond, strict=True)
            flags = " and ".join(f"{flag} to {beta:.3g}" for flag, beta, is_out in ends if is_out)
            yield f"The result is worse than {_title(name, run)}. To allow that schedule, {flags}."
    betas = np.asarray(result.tuned.protocol.values)
    for bound, is_default, flag in zip(job.bounds, job.default_bounds, _WIDEN, strict=True):
        if is_default and np.isclose(betas, bound, rtol=RTOL, atol=0).any():
            yield f"The result presses on the default bound {bound:.4g}. For more room, {flag}."


def write_interrupted(folder: Path, job: AnnealingJob, so_far: BestSoFar) -> None:
    if so_far.protocol is not None:
        with atomic_write(folder / INTERRUPTED) as file:
            file.write(_table(so_far.protocol).encode())
        print(
            f"\nInterrupted. Wrote the best protocol so far, with a final {job.quantity} of "
            f"{job.sign * so_far.loss:#.6g}, to {folder / INTERRUPTED}"
        )


def write_results(folder: Path, job: AnnealingJob, result: AnnealingResult) -> list[str]:
    """All files are complete before any of them replaces an older one. Returns their names."""
    tuned, baselines = result.tuned, result.baselines
    summary = json.dumps(_summary(job, result), indent=2) + "\n"
    picture = io.BytesIO()
    _figure(job, tuned, baselines).savefig(picture, format="png", dpi=130)
    contents = [_table(tuned.protocol).encode(), summary.encode(), picture.getvalue()]
    files = dict(zip(FILES, contents, strict=True))
    files |= {name: text.encode() for name, text in job.adapter.exports(tuned.protocol).items()}
    if result.lowest is not None and isinstance(job.adapter, SampledSpinsAdapter):
        files[BEST] = job.adapter.configuration_table(result.lowest.spins)
    with atomic_writes(*(folder / name for name in files)) as drafts:
        for draft, content in zip(drafts, files.values(), strict=True):
            draft.write(content)
    return list(files)


def _ranked(job: AnnealingJob, runs: dict[str, ProtocolRun]) -> dict[str, ProtocolRun]:
    return dict(sorted(runs.items(), key=lambda row: job.loss(row[1])))


def _title(name: str, run: ProtocolRun) -> str:
    first, last = _ends(run)
    titles = {
        "constant": f"best constant ({last:.3g})",
        BEST_GEOMETRIC: f"best geometric ({first:.3g} to {last:.3g})",
        SPEED: f"thermodynamic speed (to {last:.3g})",
    }
    return titles.get(name, name.replace("_", "-"))


def _value(run: ProtocolRun, digits: int) -> str:
    """A sampled one has the digits that its error leaves."""
    if not run.error:
        return f"{run.value:#.{digits}g}"
    decimals = max(1 - int(np.floor(np.log10(run.error))), 0)
    return f"{run.value:.{decimals}f} ± {run.error:.{decimals}f}"


def _ends(run: ProtocolRun) -> list[float]:
    return np.asarray(run.protocol.values)[[0, -1]].tolist()


def _table(protocol: Protocol) -> str:
    rows = zip(protocol.times.tolist(), protocol.values.tolist(), strict=True)
    return "time,beta\n" + "".join(f"{time!r},{beta!r}\n" for time, beta in rows)


def _summary(job: AnnealingJob, result: AnnealingResult) -> dict:
    tuned, baselines, tuning = result.tuned, result.baselines, result.tuning
    return {
        "version": SUMMARY_VERSION,
        "objective": tuned.value,
        "baselines": {name: run.value for name, run in baselines.items()},
        **_sampling_summary(result),
        "quantity": f"final {job.quantity}",
        "goal": job.goal,
        "constant_beta": _ends(baselines["constant"])[1],
        f"{SPEED}_last_beta": _ends(baselines[SPEED])[1] if SPEED in baselines else None,
        "landscape": job.adapter.source,
        "start": job.start.record,
        "target_states": None if job.target is None else int(job.target.sum()),
        "duration": job.duration,
        "beta_min": job.bounds[0],
        "beta_max": job.bounds[1],
        **job.adapter.settings(),
        "energy_unit": job.energy_unit,
        "tuning": {
            "reason": tuning.reason,
            "evaluations": tuning.evaluations,
            "failures": tuning.failures,
            "history": (job.sign * tuning.history).tolist(),
        },
    }


def _sampling_summary(result: AnnealingResult) -> dict:
    if result.lowest is None:
        return {}
    return {
        "standard_error": result.tuned.error,
        "baseline_errors": {name: run.error for name, run in result.baselines.items()},
        "paths": len(result.tuned.final),
        "lowest_energy": result.lowest.energy,
        f"{BEST_GEOMETRIC}_betas": _ends(result.baselines[BEST_GEOMETRIC]),
    }


def _figure(job: AnnealingJob, tuned: ProtocolRun, baselines: dict[str, ProtocolRun]) -> "Figure":
    from matplotlib.figure import Figure

    figure = Figure(figsize=(14, 4.6), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    ranked = {"tuned": tuned} | _ranked(job, baselines)
    job.adapter.draw(left, job.start, job.target, {name: c.final for name, c in ranked.items()})
    styles: dict[str, dict[str, Any]] = {n: {"color": f"C{k}"} for k, n in enumerate(baselines)}
    styles["tuned"] = {"color": "black", "lw": 2.2, "zorder": 3}
    for name, run in ranked.items():
        label = f"{_title(name, run)}: {_value(run, 4)}"
        middle.plot(*_curve(run.protocol), **styles[name])
        right.plot(run.times, run.values, label=label, **styles[name])
    time = job.adapter.time_unit
    middle.set(xlabel=time, ylabel="inverse temperature β", title="Protocols")
    right.set(xlabel=time, ylabel=job.quantity, title=f"Objective ({job.goal} the final value)")
    _widen(middle)
    if job.target is None:
        _widen(right)
    _point_at(middle, tuned.protocol)
    figure.legend(*right.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def _curve(protocol: Protocol) -> tuple[np.ndarray, np.ndarray]:
    """With points between the knots, as a straight piece bends on a logarithmic axis."""
    times = np.union1d(protocol.times, np.linspace(0, protocol.times[-1], CURVE_POINTS))
    return times, np.interp(times, protocol.times, protocol.values)


def _widen(ax: "Axes") -> None:
    low, high = ax.dataLim.intervaly
    if high > WIDE_RANGE * low > 0:
        ax.set_yscale("log")


def _point_at(ax: "Axes", protocol: Protocol) -> None:
    """Name the tuned protocol halfway, from below unless it runs along the bottom."""
    time = float(protocol.times[-1]) / 2
    beta = float(np.interp(time, protocol.times, protocol.values))
    low, middle, high = ax.yaxis.get_transform().transform(np.insert(ax.get_ylim(), 1, beta))
    ax.annotate(
        "tuned",
        (time, beta),
        (0, 24 if middle - low < (high - low) / 8 else -24),
        textcoords="offset points",
        arrowprops={"arrowstyle": "-", "shrinkA": 0},
        ha="center",
        va="center",
        weight="bold",
    )
