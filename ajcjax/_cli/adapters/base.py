"""A landscape as `anneal` sees it: its defaults, its flags' meaning and its picture."""

import abc
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import scipy.optimize
import scipy.special
from jaxtyping import Bool, Float

from ..._generators import Generator
from ..._landscapes import BaseLandscape
from ..._optimise import Protocol
from ..._optimise.speed import friction

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Vector = Float[np.ndarray, " states"]
Mask = Bool[np.ndarray, " states"]
Bounds = tuple[float, float]

# Beta times the highest energy, where all is uniform, and times the lowest, where all is frozen.
_UNIFORM, _FROZEN = 1e-9, 1e9


class InitialState(NamedTuple):
    distribution: Vector
    name: str
    record: Any  # for the summary; None for equilibrium


class LandscapeAdapter(abc.ABC):
    noun: ClassVar[str]
    options: ClassVar[tuple[str, ...]]  # that not every kind takes
    time_unit: ClassVar[str] = "time"
    energy_origin: ClassVar[str] = "the minimum"
    default_pieces: ClassVar[int] = 16
    default_steps: ClassVar[int] = 100

    source: str
    landscape: BaseLandscape
    log_volumes: Vector | float = 0.0  # of the states' weights at beta = 0
    friction_solver = "auto"

    @cached_property
    def excess_energy(self) -> Vector:
        """The energy above the minimum, with 0 for states that cannot be entered."""
        energy = np.ravel(self.landscape.energy)
        return np.nan_to_num(energy - energy.min(), posinf=0)

    @property
    def is_flat(self) -> bool:
        return np.ptp(self.excess_energy) == 0

    def generator(self, beta: Callable | float, breakpoints: Any = None) -> Generator:
        return self.landscape.generator(beta, breakpoints=breakpoints)

    def equilibrium(self, beta: float) -> Vector:
        return np.asarray(self.landscape.equilibrium(beta))

    def friction(self, beta: float) -> float:
        generator = self.generator(float(beta))
        return friction(generator, self.equilibrium(beta), self.excess_energy, self.friction_solver)

    def beta_that_leaves(self, share: float) -> float:
        """Where the mean energy in equilibrium has fallen to a share of that at `beta = 0`."""
        energy = self.excess_energy - self.excess_energy.min()

        def log_mean(beta: float) -> float:
            """In logarithms, as the lowest state may hold all the weight that a float can show."""
            logs = scipy.special.log_softmax(self.log_volumes - beta * energy)
            return np.logaddexp.reduce(logs[energy > 0] + np.log(energy[energy > 0]))

        goal = log_mean(0.0) + np.log(share)
        bracket = np.log([_UNIFORM / energy.max(), _FROZEN / energy[energy > 0].min()])
        root: Any = scipy.optimize.brentq(lambda x: log_mean(np.exp(x)) - goal, *bracket, xtol=1e-3)
        return float(np.exp(root))

    def start(self, text: str | None, beta: float) -> InitialState:
        """From `--start` and the lowest beta."""
        if text is None:
            return InitialState(self.equilibrium(beta), "equilibrium", None)
        return self._start(text, beta)

    @abc.abstractmethod
    def _start(self, text: str, beta: float) -> InitialState: ...

    @abc.abstractmethod
    def target(self, text: str) -> Mask: ...

    @abc.abstractmethod
    def default_bounds(self) -> Bounds: ...

    @abc.abstractmethod
    def default_duration(self, bounds: Bounds) -> float: ...

    @property
    @abc.abstractmethod
    def size(self) -> str: ...

    @abc.abstractmethod
    def describe(self) -> list[str]:
        """What was understood, so that a misreading shows before the work begins."""

    @abc.abstractmethod
    def settings(self) -> dict[str, Any]:
        """Entries for the summary."""

    @abc.abstractmethod
    def draw(
        self, ax: "Axes", start: InitialState, target: Mask | None, finals: dict[str, Vector]
    ) -> None:
        """`finals` are the last distributions of the tuned protocol, then of the baselines from
        best to worst."""

    def sampler_schedules(self) -> dict[str, Bounds]:
        """The geometric schedules that other programs would use, by their two ends."""
        return {}

    def exports(self, protocol: Protocol) -> dict[str, str]:
        """The protocol in the form that other programs take, as texts by file name."""
        return {}


def rounded(number: Any) -> float:
    """A default that is easy to read and to type again."""
    return float(f"{number:.2g}")
