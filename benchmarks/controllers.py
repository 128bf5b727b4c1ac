"""Predictive controllers in closed loop, by multiple shooting, in the order that fatrop needs."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

INF = np.inf
Dynamics = Callable[[Any, Any], Any]


def runge_kutta(rate: Dynamics, dt: float) -> Dynamics:
    def advance(x: Any, u: Any) -> Any:
        slopes = [rate(x, u)]
        for part in (0.5, 0.5, 1.0):
            slopes.append(rate(x + part * dt * slopes[-1], u))
        return x + dt / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])

    return advance


class Loop(NamedTuple):
    """One entry for each sample."""

    milliseconds: np.ndarray
    successes: np.ndarray
    objectives: np.ndarray


@dataclass
class Controller:
    """It minimises weighted squared distances from `goal`, which is a state and then a control."""

    horizon: int
    advance: Dynamics
    start: Sequence[float]
    goal: Sequence[float]
    weights: Sequence[float]
    final_weight: float  # times those of the state
    limits: dict[int, tuple[float, float]]  # by place in the state and control
    gusts: Sequence[float]  # times sin(sample), added to the state
    impossible: Sequence[float]  # a state from which no limit can be kept, if there is one
    clearance: Callable[[Any], Any] | None = None  # of a state, which must not be negative
    shifts: bool = True  # whether a guess moves on by one stage
    nlp: dict[str, Any] = field(init=False)

    def __post_init__(self) -> None:
        nx, size, count = len(self.start), len(self.goal), self.horizon
        w, now = ca.SX.sym("w", count * size + nx), ca.SX.sym("now", nx)
        f, rows, stage_rows = 0, [], []
        for k in range(count + 1):
            stage = w[k * size : min((k + 1) * size, w.numel())]
            misses = stage - ca.DM(self.goal[: stage.numel()])
            factor = self.final_weight if k == count else 1
            f += factor * ca.dot(ca.DM(self.weights[: stage.numel()]), misses**2)
            own = {}
            if k < count:
                following = w[(k + 1) * size : (k + 1) * size + nx]
                own["gap"] = following - self.advance(stage[:nx], stage[nx:])
            if k == 0:
                own["now"] = stage[:nx] - now
            elif self.clearance:
                own["clear"] = self.clearance(stage[:nx])
            rows += own.values()
            stage_rows += [(kind, k, i) for kind, each in own.items() for i in range(each.numel())]
        self.nlp = {"x": w, "p": now, "f": f, "g": ca.vcat(rows)}
        place = {row: j for j, row in enumerate(stage_rows)}
        self._next_row = [place.get((kind, k + 1, i), j) for (kind, k, i), j in place.items()]
        self._next = [j + size if j + size < w.numel() else j for j in range(w.numel())]
        ends = np.array([self.limits.get(j % size, (-INF, INF)) for j in range(w.numel())], float)
        ends[:nx] = -INF, INF
        self.arguments = {
            "x0": np.resize([*self.start, *self.goal[nx:]], w.numel()),
            "p": np.array(self.start, float),
            "lbx": ends[:, 0],
            "ubx": ends[:, 1],
            "lbg": np.zeros(len(place)),
            "ubg": np.array([INF if kind == "clear" else 0.0 for kind, *_ in place]),
        }

    def run(self, solver: Any, samples: int = 100, upset: bool = False) -> Loop:
        """If it is `upset`, the last sample has the impossible state."""
        arguments, found = {key: ca.DM(value) for key, value in self.arguments.items()}, []
        size, nx = len(self.goal), len(self.start)
        for sample in range(samples):
            if upset and sample == samples - 1:
                arguments["p"] = ca.DM(self.impossible)
            started = time.thread_time()
            solution = solver(**arguments)
            seconds = time.thread_time() - started
            success = solution["success"] if "success" in solution else solver.stats()["success"]
            found.append((1e3 * seconds, float(success), float(solution["f"])))
            guess = {key: solution[key].full().ravel() for key in ("x", "lam_x", "lam_g")}
            state = guess["x"][size : size + nx] + np.sin(sample) * np.array(self.gusts)
            orders = self._next, self._next, self._next_row
            for (key, values), order in zip(guess.items(), orders, strict=True):
                arguments[f"{key}0"] = ca.DM(values[order] if self.shifts else values)
            arguments["p"] = ca.DM(state)
        return Loop(*np.array(found).T)


def pendulum(horizon: int = 30) -> Controller:
    """Balanced upright by a weak motor. It is so mild that the overhead of a solve shows."""

    def advance(x: Any, u: Any) -> Any:
        return x + 0.1 * ca.vertcat(x[1], ca.sin(x[0]) - 0.1 * x[1] + u)

    return Controller(
        horizon, advance, [0.8, 0], [0, 0, 0], [1, 1, 0.1], 1, {2: (-1, 1)}, [0.02, 0.02], [],
        shifts=False,
    )  # fmt: skip


def cart_pole(horizon: int = 40) -> Controller:
    """A swing-up, on a short rail."""

    def rate(x: Any, force: Any) -> Any:
        sine, cosine, spin = ca.sin(x[1]), ca.cos(x[1]), x[3]
        cart = (force + 0.1 * sine * (9.81 * cosine - 0.8 * spin**2)) / (1 + 0.1 * sine**2)
        return ca.vertcat(x[2], spin, cart, (9.81 * sine + cart * cosine) / 0.8)

    return Controller(
        horizon, runge_kutta(rate, 0.05), [0, np.pi, 0, 0], [0] * 5, [10, 10, 0.1, 0.1, 0.01], 10,
        {0: (-1.5, 1.5), 4: (-20, 20)}, [0, 0, 0.02, 0.02], [1.4, 0, 6, 0],
    )  # fmt: skip


def bicycle(horizon: int = 30) -> Controller:
    """A car in its lane, past three obstacles."""

    def rate(x: Any, u: Any) -> Any:
        heading, speed = x[2], x[3]
        turn = speed * ca.tan(u[1]) / 2.5
        return ca.vertcat(speed * ca.cos(heading), speed * ca.sin(heading), turn, u[0])

    def clearance(x: Any) -> Any:
        return (x[0] - ca.DM([12, 26, 40])) ** 2 + (x[1] - ca.DM([0.4, -0.5, 0.3])) ** 2 - 2.25

    return Controller(
        horizon, runge_kutta(rate, 0.1), [0, 0, 0, 3], [0, 0, 0, 5, 0, 0], [0, 1, 1, 1, 0.1, 5], 5,
        {1: (-3, 3), 3: (0, 8), 4: (-3, 2), 5: (-0.5, 0.5)}, [0, 0, 0.002, 0.02], [5, 2.9, 1, 7],
        clearance,
    )  # fmt: skip


def quadrotor(horizon: int = 20) -> Controller:
    """Position, Euler angles and their rates, with four thrusts and a limited tilt."""

    def rate(x: Any, u: Any) -> Any:
        roll, pitch, yaw, p, q, r = (x[k] for k in (3, 4, 5, 9, 10, 11))
        forward, sideways = ca.sin(pitch) * ca.cos(roll), ca.sin(roll)
        axis = ca.vertcat(
            ca.cos(yaw) * forward + ca.sin(yaw) * sideways,
            ca.sin(yaw) * forward - ca.cos(yaw) * sideways,
            ca.cos(pitch) * ca.cos(roll),
        )
        turn = (q * ca.sin(roll) + r * ca.cos(roll)) / ca.cos(pitch)
        angles = p + turn * ca.sin(pitch), q * ca.cos(roll) - r * ca.sin(roll), turn
        spin = 20 * (u[1] - u[3]) - q * r, 20 * (u[2] - u[0]) + p * r, u[0] - u[1] + u[2] - u[3]
        return ca.vertcat(x[6:9], *angles, ca.sum1(u) * axis - ca.DM([0, 0, 9.81]), *spin)

    return Controller(
        horizon, lambda x, u: x + 0.05 * rate(x + 0.025 * rate(x, u), u), [3, -2, 2] + [0] * 9,
        [0] * 12 + [9.81 / 4] * 4, [10] * 3 + [1] * 6 + [0.1] * 7, 10,
        {3: (-0.6, 0.6), 4: (-0.6, 0.6)} | dict.fromkeys(range(12, 16), (0, 5)),
        [0] * 6 + [0.03, -0.03, 0.015, 0, 0, 0], [0, 0, 0, 0.55, 0, 0, 0, 0, 0, 12, 0, 0],
    )  # fmt: skip


def reactor(horizon: int = 30) -> Controller:
    """An exothermic stirred tank, led to its unstable steady state, in mol/l, K and minutes."""

    def rate(x: Any, coolant: Any) -> Any:
        reaction = 7.2e10 * ca.exp(-8750 / x[1]) * x[0]
        return ca.vertcat(
            1 - x[0] - reaction, 350 - x[1] + 209 * reaction + 2.09 * (coolant - x[1])
        )

    return Controller(
        horizon, runge_kutta(rate, 0.04), [0.88, 324], [0.5, 350, 300], [100, 0.05, 0.005], 10,
        {0: (0, 1), 1: (300, 355), 2: (280, 330)}, [0.002, 0.3], [0.9, 365],
    )  # fmt: skip


def crane(horizon: int = 35) -> Controller:
    """A trolley and a winch carry a swinging load over a hump."""

    def rate(x: Any, u: Any) -> Any:
        rope, angle = x[1], x[2]
        swing = -(9.81 * ca.sin(angle) + u[0] * ca.cos(angle) + 2 * x[4] * x[5]) / rope
        return ca.vertcat(x[3:], u, swing)

    def clearance(x: Any) -> Any:
        across, down = x[0] + x[1] * ca.sin(x[2]), x[1] * ca.cos(x[2])
        return 1.25 + 0.2 * across**2 - down

    return Controller(
        horizon, runge_kutta(rate, 0.08), [-2, 2, 0, 0, 0, 0], [2, 2] + [0] * 6,
        [1, 2, 2, 1, 1, 4, 0.05, 0.05], 5, {5: (-0.3, 0.3), 6: (-2, 2), 7: (-2, 2)},
        [0, 0, 0, 0.001, 0, 0], [0, 1, 0, 0, 0, 1.5], clearance,
    )  # fmt: skip


def four_tanks(horizon: int = 40) -> Controller:
    """Johansson's process with its zero in the right half plane, in cm, V and s."""

    def rate(level: Any, u: Any) -> Any:
        out = ca.DM([0.071, 0.057, 0.071, 0.057]) * ca.sqrt(2 * 981 * level)
        pumped = ca.DM([[1.35, 0], [0, 1.12], [0, 2.17], [1.79, 0]]) @ u
        return (pumped - out + ca.vertcat(out[2:], 0, 0)) / ca.DM([28, 32, 28, 32])

    return Controller(
        horizon, runge_kutta(rate, 5.0), [6, 16, 2, 6], [12.4, 13.2, 4.7, 5, 3.15, 3.15],
        [1, 1, 0.01, 0.01, 0.1, 0.1], 10,
        {0: (1, 20), 1: (1, 16.5), 2: (1, 8), 3: (1, 8), 4: (0, 6), 5: (0, 6)},
        [0.03, -0.03, 0.02, 0], [12, 19, 5, 8],
    )  # fmt: skip


TUNED_ON = {each.__name__: each for each in (pendulum, cart_pole, bicycle, quadrotor)}
HELD_OUT = {each.__name__: each for each in (reactor, crane, four_tanks)}
