"""The twin of "The default solver for classes"."""

from functools import partial
from itertools import combinations, permutations

import numpy as np

from .shared import Solution, features, score_limits, whiten, within


def indicators(y):
    return 1.0 * (y[:, None] == np.unique(y))


def solve(data, guess=None):
    Y, c = indicators(data.y), data.n1 / data.n0
    K, p = Y.shape[1], data.a1 @ Y
    L = data.a1[:, None] * Y / p  # L' averages within each class
    S = np.eye(K) - 1 / K
    q = p if guess is None else p * guess / (p @ guess)
    for _ in range(3):
        rho = (0.9 * q + 0.1 / K) / p  # step 1
        psi1, psi0 = features(data, np.eye(K), rho**2 + c * rho)
        psi1, psi0 = whiten(psi1, psi0, data, Y @ rho, rho, rho)
        M = psi1.T @ L  # step 2
        G = S @ M.T @ np.linalg.inv(M @ S @ M.T + np.eye(len(M)))
        q = q + G @ (data.a0 @ psi0 - M @ q)
        q = nearest_possible(q, M.T @ M + np.eye(K))  # step 3
    w, e = L @ q, np.eye(K) - G @ M
    return Solution(data, w, w, psi1, psi0, L, G, e @ S @ e.T, partial(misleading_rows, data, q))


def misleading_rows(data, q, u, residuals):
    """A correction: two unseen rows in each class."""
    Y = indicators(data.y)
    K, p = Y.shape[1], data.a1 @ Y
    misleads = Y * ((data.P1 / p).argmax(axis=1) != Y.argmax(axis=1))[:, None]
    weight = (data.a1 @ misleads + data.a1 @ data.a1) / (misleads.sum(axis=0) + 1)
    means, one_row = (data.a1[:, None] * Y / p).T @ u, q / p * weight
    pairs = permutations(range(K), 2)
    return np.array([np.sqrt(2 / (K - 1)) * one_row[j] * (means[j] - means[k]) for j, k in pairs])


def nearest_possible(q, metric):
    """Try every set of classes to hold at zero, and keep the nearest shares that are possible."""
    K, candidates = len(q), []
    for absent in (list(each) for size in range(K) for each in combinations(range(K), size)):
        A = np.vstack([np.ones(K), np.eye(K)[absent]])  # A shares = (1, 0, ..., 0)
        towards = np.linalg.solve(metric, A.T)
        shares = q + towards @ np.linalg.solve(A @ towards, np.eye(len(A))[0] - A @ q)
        shares[absent] = 0
        if shares.min() >= 0:
            candidates.append(shares)
    return min(candidates, key=lambda shares: (shares - q) @ metric @ (shares - q))


def source_term(solution, V, weight=1):
    """How the source's term of share j's variance changes, if that share is d higher."""
    Y = indicators(solution.data.y)
    q, b = solution.r @ Y, solution.b(Y)[0]
    of_class_means = (solution.L**2).T @ (b - Y @ solution.L.T @ b) ** 2  # [class, share]

    def change(j, d):
        return weight * ((q + d * V[j] / V[j, j]) ** 2 - q**2) @ of_class_means[:, j]

    return change


def summing_to_one(estimates, V):
    """Shares over their sum, and the covariance of that by the delta method."""
    shares = np.maximum(estimates, 0) / np.maximum(estimates, 0).sum()
    jacobian = np.eye(len(shares)) - shares[:, None]
    return shares, jacobian @ V @ jacobian.T


def shares(solution, z):
    Y = indicators(solution.data.y)
    V = solution.covariance(Y)
    q, summed = summing_to_one(solution.w @ Y, V)
    moving = within(solution, Y), source_term(solution, V)
    return q, summed, score_limits(q, np.diag(V), np.diag(V), solution.data.n0, z, *moving)
