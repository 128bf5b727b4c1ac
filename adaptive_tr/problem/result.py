"""What a solve hands back."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from enum import Enum
from operator import getitem
from typing import Any, NamedTuple

from adaptive_tr.linalg.arrays import Vector


class BarrierStep(NamedTuple):
    """The defaults describe a full step without a barrier."""

    mu: float = 0.0
    alpha_primal: float = 1.0
    alpha_dual: float = 1.0
    delta_w: float = 0.0
    is_restoration: bool = False


class Event(NamedTuple):
    """A change of phase, or a recovery, after this many steps."""

    step: int
    description: str


class KktErrors(NamedTuple):
    """The largest error in each of the KKT conditions, in the model's own units."""

    feasibility: float
    stationarity: float
    complementarity: float


class Status(Enum):
    """How a solve ended. The values are Ipopt's words, which CasADi programs already test for."""

    OPTIMAL = "Solve_Succeeded"
    INFEASIBLE = "Infeasible_Problem_Detected"
    UNBOUNDED = "Diverging_Iterates"
    ITERATION_LIMIT = "Maximum_Iterations_Exceeded"
    TIME_LIMIT = "Maximum_WallTime_Exceeded"
    STALLED = "Search_Direction_Becomes_Too_Small"
    INTERRUPTED = "User_Requested_Stop"
    UNDEFINED = "Invalid_Number_Detected"


@dataclass(frozen=True)
class Outcome:
    """A verdict, and its message for the user."""

    status: Status
    message: str
    is_explained: bool = False  # whether the message of a failure names its whole cause
    is_proven: bool = False  # whether "infeasible" holds everywhere, and not only nearby
    word: str = ""  # Ipopt's, where it has a more exact one than the status
    guess: str = ""  # what to try after a failure, if no cause is found

    @property
    def return_status(self) -> str:
        return self.word or self.status.value


class Stop(Exception):
    """Ends a solve from any depth."""

    def __init__(self, status: Status, message: str, word: str = "") -> None:
        super().__init__(message)
        self.outcome = Outcome(status, message, word=word)


@dataclass(frozen=True)
class Iterate:
    """What the `callback` option receives, at the start and after each accepted step."""

    iteration: int
    x: Vector
    objective: float
    infeasibility: float
    optimality: float
    radius: float
    constraints: Vector
    multipliers: Vector
    bound_multipliers: Vector
    look_up: Callable[[Vector, Any], Any] = field(default=getitem, repr=False, compare=False)

    def __getitem__(self, variable: Any) -> Any:
        """Its value here: by a Pyomo component, or by an index into x."""
        return self.look_up(self.x, variable)


@dataclass
class Counts:
    """How often one solve has evaluated each function, and where its time has gone."""

    objective: int = 0
    gradient: int = 0
    hessian: int = 0
    evaluation_seconds: float = 0.0
    derivative_setup_seconds: float = 0.0
    factorization_seconds: float = 0.0
    second_opinion_seconds: float = 0.0
    seconds_in: dict[str, float] = field(default_factory=dict)  # of evaluation, by function
    simulator_runs: int = 0


def empty_history() -> dict[str, list[float]]:
    return {name: [] for name in ("obj", "inf_pr", "inf_du", "radius", "d_norm", "n_call_nlp_f")}


def is_lower(objective: float, other: float, tol: float) -> bool:
    """Whether it is that of another optimum: lower by more than two solves may differ."""
    return other - objective > tol**0.75 * max(abs(objective), abs(other)) + tol


def distinct_optima(objectives: Iterable[float], tol: float) -> list[float]:
    """The lowest first."""
    distinct: list[float] = []
    for objective in sorted(objectives):
        if not distinct or is_lower(distinct[-1], objective, tol):
            distinct.append(objective)
    return distinct


@dataclass
class Result:
    """Where a solve has ended. `objective` and the multipliers are those of the minimisation."""

    outcome: Outcome
    x: Vector
    objective: float
    constraints: Vector
    multipliers: Vector
    bound_multipliers: Vector
    method: str
    counts: Counts
    seconds: float
    history: dict[str, list[float]] = field(default_factory=empty_history)
    translation_seconds: float = 0.0
    processor_seconds: float = 0.0
    barrier_history: list[BarrierStep] = field(default_factory=list)
    stands_in: bool = False  # for Ipopt
    events: Sequence[Event] = ()
    errors: KktErrors | None = None  # measured only for a log
    other_optima: Sequence[float] = ()  # their objectives as the user reads them, the best first

    @property
    def status(self) -> Status:
        return self.outcome.status

    @property
    def success(self) -> bool:
        return self.outcome.status is Status.OPTIMAL

    @property
    def steps(self) -> int:
        return max(len(self.history["obj"]) - 1, 0)

    def stats(self) -> dict[str, Any]:
        iterations = {name: list(column) for name, column in self.history.items()}
        for k, name in enumerate(("mu", "alpha_pr", "alpha_du", "regularization_size")):
            iterations[name] = [step[k] for step in self.barrier_history]
        return {
            "success": self.success,
            "return_status": self.outcome.return_status,
            "message": self.outcome.message,
            "method": self.method,
            "iter_count": self.steps,
            "n_call_nlp_f": self.counts.objective,
            "n_call_nlp_grad_f": self.counts.gradient,
            "n_call_nlp_hess_l": self.counts.hessian,
            "n_call_simulator": self.counts.simulator_runs,
            "t_wall_total": self.seconds,
            "t_wall_translation": self.translation_seconds,
            "t_wall_derivative_setup": self.counts.derivative_setup_seconds,
            "t_wall_evaluation": self.counts.evaluation_seconds,
            "t_wall_factorization": self.counts.factorization_seconds,
            "t_wall_second_opinion": self.counts.second_opinion_seconds,
            "iterations": iterations,
        }
