"""The paper's algorithms, transcribed slowly and to the letter. It shares no code with the package.

Names follow the paper: y and x are the source's, x_all stacks both samples, t and w are the
quadrature nodes and weights, and c is pi / (1 - pi).
"""

import numpy as np
from scipy.stats import norm

# The paper names no tolerance. With its unit step, the mean needs a very long run.
TOLERANCE = 1e-14


def gauss_legendre(m, low, high):
    t, w = np.polynomial.legendre.leggauss(m)
    return low + (t + 1) * (high - low) / 2, w * (high - low) / 2


def equally_spaced(m, low, high):
    w = np.full(m, (high - low) / (m - 1))
    w[[0, -1]] /= 2
    return np.linspace(low, high, m), w


def normal_density(y, x, x_all, t):
    """Step (b) of Algorithm 1: a normal linear model, at every row and node."""
    design = np.column_stack([np.ones(len(x_all)), x_all])
    beta = np.linalg.lstsq(design[: len(x)], y, rcond=None)[0]
    residuals = y - design[: len(x)] @ beta
    sigma = np.sqrt(residuals @ residuals / (len(y) - len(beta)))
    return np.array([norm.pdf(t, mean, sigma) for mean in design @ beta])


def nadaraya_watson(at, points, h):
    """Weights of the product Gaussian kernel: one line for each row of `at`."""
    weights = np.array(
        [norm.pdf((row - points) / h).reshape(len(points), -1).prod(1) for row in at]
    )
    return weights / weights.sum(axis=1, keepdims=True)


def landweber(phi, y, w, tolerance):
    """The supplement's loop. With w = 1 it is the form for source points."""
    push, pull = phi.T @ y / len(y), phi.T @ phi / len(y)
    a, steps = np.zeros(phi.shape[1]), 0
    while True:
        new = a + push - pull @ (a * w)
        steps += 1
        if steps > 1 and np.sum((new - a) ** 2) / np.sum(a**2) <= tolerance:
            return new, steps
        a = new


def b_of_x(y, p, t, w, rho, h, tolerance):
    """Steps (c) to (e) of Algorithms 1 and 2, given p[i, j] = p(t_j | x_i) for all rows."""
    n1, pi, rho_t = len(y), len(y) / len(p), rho(t) / rho(y).mean()
    weight = 1 / (p @ (w * rho_t**2) + pi / (1 - pi) * p @ (w * rho_t))
    phi = rho_t * (nadaraya_watson(y, y, h) @ (p[:n1] * weight[:n1, None]))
    a, steps = landweber(phi, y, w, tolerance)
    return weight * (p @ (w * a * rho_t)), steps


def flexible(y, p, t, w, rho, h, tolerance):
    """Step (f)."""
    n1, n = len(y), len(p)
    (b, steps), pi, rho_y = b_of_x(y, p, t, w, rho, h, tolerance), n1 / n, rho(y) / rho(y).mean()
    return (np.sum(rho_y * (y - b[:n1])) / pi + np.sum(b[n1:]) / (1 - pi)) / n, steps


def influence(y, b, true_rho):
    """The two parts of the influence function in Theorems 1 and 2, each with mean zero.

    `true_rho` estimates the true ratio at the source's rows, and is not the working one.
    """
    residuals, b_target = y - b[: len(y)], b[len(y) :]
    residuals = residuals - np.average(residuals, weights=true_rho)
    return true_rho * residuals, b_target - b_target.mean()


def variance(y, b, true_rho):
    """The source's and the target's terms of the theorems' variance, over n."""
    n, pi = len(b), len(y) / len(b)
    source, target = influence(y, b, true_rho)
    return np.sum((source / pi) ** 2) / n**2, np.sum((target / (1 - pi)) ** 2) / n**2


def doubly_flexible(y, x, x_target, rho, nodes, h, tolerance=TOLERANCE):
    t, w = nodes
    return flexible(y, normal_density(y, x, np.vstack([x, x_target]), t), t, w, rho, h, tolerance)


def singly_flexible(y, x, x_target, rho, bandwidth, h, tolerance):
    p = nadaraya_watson(np.vstack([x, x_target]), x, bandwidth)
    return flexible(y, p, y, np.ones(len(y)), rho, h, tolerance)


def general_equation(u, y, x_all, p, rho):
    """The left side of Algorithm S.1's last step, for classes 0 to K - 1 with ratios `rho`.

    `u(x, y)` gives one row's U at the theta being tried, and p[i, k] = p(k | x_i).
    """
    n1, n = len(y), len(p)
    pi, classes = n1 / n, range(p.shape[1])
    rho = rho / rho[y].mean()
    weight = 1 / (p @ (rho**2 + pi / (1 - pi) * rho))
    k = np.array(
        [weight[i] * sum(u(x_all[i], j) * rho[j] ** 2 * p[i, j] for j in classes) for i in range(n)]
    )
    observed = np.array([u(x_all[i], y[i]) for i in range(n1)])
    kernel = weight[:, None] * p * rho
    left = np.array([kernel[:n1][y == j].mean(axis=0) for j in classes])
    right = np.array([(observed - k[:n1])[y == j].mean(axis=0) for j in classes])
    b = k + kernel @ np.linalg.solve(left, right)
    return (rho[y] @ (observed - b[:n1]) / pi + b[n1:].sum(axis=0) / (1 - pi)) / n
