"""The covariance of a fit, and the reduced Hessian, along the active constraints."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from adaptive_tr.analysis.answer import Answer
from adaptive_tr.analysis.linearization import Linearization
from adaptive_tr.linalg.arrays import Index, Mask, Vector, indices, is_finite, norm, sum_by
from adaptive_tr.linalg.dependence import Dependence, dependent_rows
from adaptive_tr.linalg.equilibration import equilibrated
from adaptive_tr.linalg.factorization import SymmetricPattern
from adaptive_tr.linalg.matrices import BorderedMatrix, Matrix
from adaptive_tr.linalg.sparse import Sparse
from adaptive_tr.nlp.scaled import Scales
from adaptive_tr.problem.statement import listing

_ILL_CONDITIONED = 1e8  # a variance's relative change, over that of the derivatives behind it
_REMEDY = "Fix a parameter, or add data that tells them apart."


class Residuals(NamedTuple):
    """Of an objective Σ r², up to a constant. The weights are included."""

    values: Vector
    jacobian: Any  # of SciPy


class Derived(NamedTuple):
    """A function of the variables."""

    name: str
    gradient: Vector


def covariance(
    answer: Answer,
    quantities: Sequence[int | Derived],
    find: Callable[[], Residuals],
    noise: float | None = None,
) -> Vector:
    """s²·G·(JᵀJ)⁻¹·Gᵀ along the active constraints, where G has the quantities' gradients.

    s is the `noise`, or else s² = Σ r² / (residuals − degrees of freedom). With the active
    gradients A, each gradient g gives d in  JᵀJ·d + Aᵀ·λ = g,  A·d = 0.
    """
    if not (noise is None or (isinstance(noise, numbers.Real) and 0 < noise < np.inf)):
        raise ValueError(f"The noise must be a positive standard deviation, not {noise!r}.")
    asked = _checked(answer, [k for k in quantities if not isinstance(k, Derived)], "covariance")
    residuals, jacobian = find()
    if not is_finite(jacobian.data):
        raise ValueError("There is no covariance: a residual has no finite derivative here.")
    binding = answer.binding
    binding = np.delete(binding, _completed(dependent_rows(answer.gradients[binding])).redundant)
    rows = answer.gradients[binding]

    # A dependence among the columns is a direction in which the fit does not change.
    flat = _completed(dependent_rows(scipy.sparse.vstack([jacobian, rows]).T))
    for group in flat.groups:
        if np.isin(group, asked).any():
            raise ValueError(_unidentifiable(answer, group, asked))
    for each in quantities:
        if isinstance(each, Derived) and flat.groups:
            with_it = dependent_rows(scipy.sparse.vstack([jacobian, rows, each.gradient[None]]).T)
            if len(_completed(with_it).groups) < len(flat.groups):
                raise ValueError(
                    f"The data cannot identify {each.name}: it can change while every residual "
                    f"stays as it is. {_REMEDY}"
                )
    freedom = answer.n - len(flat.groups) - binding.size
    if noise is None and residuals.size <= freedom:
        raise ValueError(
            f"There is no covariance: {residuals.size} residuals cannot estimate the noise of a "
            f"fit with {freedom} degrees of freedom. Add data, fix a parameter, or give the noise."
        )

    is_held = np.zeros(answer.values.size, bool)
    is_held[flat.redundant] = is_held[binding] = True
    system, sizes = _of_fit(answer, jacobian, is_held), abs(jacobian)
    derived = [
        each
        if isinstance(each, Derived)
        else Derived(answer.name(each), 1.0 * (np.arange(answer.n) == each))
        for each in quantities
    ]
    gradients = np.reshape([each.gradient for each in derived], (len(derived), answer.n))
    inverse = np.zeros((len(derived), len(derived)))
    for k, (name, gradient) in enumerate(derived):
        response = system.response(-gradient, 0 * answer.values)
        inverse[k] = gradients @ (d := response.dx)
        # A change δJ changes this variance by −2·(J·d)ᵀ·δJ·d. What the constraints determine has
        # none, and its residuals do not respond.
        is_determined = abs(inverse[k, k]) <= 1e-12 * norm(system.nlp.units * gradient) ** 2
        by_rounding = norm((jacobian @ d) * (sizes @ abs(d)))
        is_accurate = response.is_consistent and by_rounding <= _ILL_CONDITIONED * inverse[k, k]
        if not (is_accurate or is_determined):
            raise ValueError(
                f"The data cannot identify {name}: within rounding, other variables can make up "
                f"for any change in it. {_REMEDY}"
            )
    variance = noise**2 if noise else residuals @ residuals / (residuals.size - freedom)
    return (inverse + inverse.T) / 2 * float(variance)


def _of_fit(answer: Answer, jacobian: Any, is_held: Mask) -> Linearization:
    """With JᵀJ for the Hessian. It is held as [[0, Jᵀ], [J, −I]], and never formed."""
    (count, n), entries = jacobian.shape, jacobian.tocoo()
    rows = scipy.sparse.diags(1.0 * is_held[n:]) @ answer.gradients[n:]
    lengths = np.sqrt(sum_by(entries.col, entries.data**2, n))
    _, weights, units = equilibrated(
        Sparse.of(scipy.sparse.vstack([rows, scipy.sparse.diags(lengths)]))
    )
    units = np.minimum(units, 1 / lengths)
    pattern = SymmetricPattern(n + count, entries.col, n + entries.row, needs_pivoting=True)
    values = pattern.assemble(np.r_[entries.data, np.zeros(n), -np.ones(count)])
    hessian = BorderedMatrix(pattern, values, count, Matrix(n, lambda v: jacobian @ v @ jacobian))
    scales = Scales(units, weights[:-n], 1.0)
    return Linearization(answer.problem, answer.result, is_held, hessian, scales)


def reduced_hessian(answer: Answer, places: Sequence[int]) -> Vector:
    """The objective's Hessian in these variables, as all others follow the optimum.

    It is Zᵀ·W·Z for the Lagrangian's Hessian W, where column k of Z is the response of x to a move
    of the k-th of them. Where that is not unique, any one choice serves.
    """
    asked, problem = _checked(answer, places, "reduced Hessian"), answer.problem
    if not problem.functions.has_hessian():
        raise ValueError("There is no reduced Hessian: the model has no second derivatives.")
    rows = answer.gradients[np.r_[asked, answer.binding]]
    dependence = _completed(dependent_rows(rows))
    for group in dependence.groups:
        if (tied := asked[np.sort(group[group < asked.size])]).size:
            others = answer.binding[np.sort(group[group >= asked.size]) - asked.size]
            raise ValueError(
                f"There is no reduced Hessian in {listing(tied, answer.name)}, which cannot move "
                f"freely because of {listing(others, answer.name)}. Ask for independent variables."
            )

    is_held = np.zeros(answer.values.size, bool)
    is_held[np.delete(np.r_[asked, answer.binding], dependence.redundant)] = True
    system = Linearization(problem, answer.result, is_held)
    every = np.arange(is_held.size)
    responses = [system.response(np.zeros(answer.n), 1.0 * (every == k)) for k in asked]
    if not all(response.is_consistent for response in responses):
        raise ValueError(
            "There is no reduced Hessian: the KKT matrix is singular, so the other variables do "
            f"not follow {listing(asked, answer.name)} smoothly."
        )
    hessian = answer.point.lagrangian_hessian(1.0, answer.result.multipliers)
    basis = np.array([response.dx for response in responses]).reshape(asked.size, answer.n)
    block = basis @ np.array([hessian.dot(each) for each in basis]).reshape(basis.shape).T
    return 0.0 + problem.sense * (block + block.T) / 2


def _checked(answer: Answer, places: Sequence[int], wanted: str) -> Index:
    """The variables must be free to move, at a solution with finite gradients."""
    if not answer.result.success:
        raise ValueError(f"Only a solution has a {wanted}. {answer.result.outcome.message}")
    asked, binding = np.array(places, np.int64), answer.binding
    distinct, counts = np.unique(asked, return_counts=True)
    if (repeated := distinct[counts > 1]).size:
        raise ValueError(
            f"Each variable may be given once, but {listing(repeated, answer.name)} is repeated."
        )
    if (steep := binding[~answer.has_gradient[binding]]).size:
        which = listing(steep, answer.name)
        raise ValueError(f"There is no {wanted}: {which} has no finite derivative here.")

    rows = answer.gradients[binding]
    single = indices(np.diff(rows.indptr) == 1)  # a bound, or a constraint that acts as one
    held = rows.indices[rows.indptr[single]]
    for place in indices(np.isin(held, asked))[:1]:
        variable, holder = int(held[place]), int(binding[single[place]])
        state = "is fixed at" if answer.is_equation[holder] else "is on its bound"
        source = f" (by {answer.name(holder)})" * (holder != variable)
        raise ValueError(
            f"{answer.name(variable)} {state} {answer.values[variable]:.6g}{source}, so it has no "
            f"{wanted}. Let it move, or leave it out of the list."
        )
    return asked


def _completed(dependence: Dependence) -> Dependence:
    if not dependence.is_complete:
        raise ValueError(
            "The solution is degenerate, with too many dependent constraints or free directions "
            "to take apart. See report().dependent, and remove what is redundant."
        )
    return dependence


def _unidentifiable(answer: Answer, group: Index, asked: Index) -> str:
    if group.size == 1:
        name = answer.name(int(group[0]))
        return f"The data cannot identify {name}: no residual depends on it here. Fix it."
    ordered = np.array(sorted(group, key=lambda k: (k not in asked, k)))
    return (
        f"The data cannot identify {listing(ordered, answer.name)}: they can change together and "
        f"leave every residual as it is. {_REMEDY}"
    )
