"""The forecast's definition, row by row, with each mean summed anew from its whole past."""

import numpy as np


class Mean:
    """An exponentially weighted mean, over the rows on which it was given a value."""

    def __init__(self, *halflives):
        self.halflives, self.rows, self.values, self.counts = halflives, [], [], []

    def add(self, row, value, count=1):
        self.rows.append(row), self.values.append(value), self.counts.append(count)

    def __call__(self):
        if not self.rows:
            return 0.0
        ages = self.rows[-1] - np.array(self.rows)
        weights = [0.5 ** (ages / halflife) * self.counts for halflife in self.halflives]
        return np.mean([w @ self.values / w.sum() for w in weights])


def parts(X, h, members=None):
    """z, the diagonal of D, and beta times the market's volatility; each (n, p)."""
    n, p = X.shape
    members = np.ones((n, p), bool) if members is None else members.copy()
    begins = members.any(axis=1).argmax()
    members[:begins] = members[begins]
    with_market, own_square = [Mean(h) for _ in range(p)], [Mean(h) for _ in range(p)]
    size, slow_size = [Mean(h) for _ in range(p)], [Mean(6 * h) for _ in range(p)]
    square, regime, k2 = Mean(h / 16, h / 4, h), Mean(h / 16, h / 4, h), Mean(3 * h)
    beta, s = np.zeros(p), np.zeros(p)
    z, D, loadings = np.zeros((3, n, p))
    for t, x in enumerate(X):
        seen = np.isfinite(x)
        if (seen & members[t]).any():
            m = x[seen & members[t]].mean()
            m = m if abs(m) > 1e-12 * np.abs(x[seen & members[t]]).mean() else 0
            square.add(t, m * m)
            for j in np.flatnonzero(seen):
                with_market[j].add(t, x[j] * m), own_square[j].add(t, m * m)
                beta[j] = with_market[j]() / own_square[j]() if own_square[j]() else 0
        if np.count_nonzero(x[seen & members[t]]) >= 2:
            e, before = x - beta * m, s * regime()
            for j in np.flatnonzero(seen):
                size[j].add(t, abs(e[j])), slow_size[j].add(t, abs(e[j]))
                s[j] = max(size[j](), 0.8 * slow_size[j]())
                s[j] *= s[j] > 1e-12 * abs(beta[j]) * own_square[j]() ** 0.5
            used = seen & (s > 0) & np.array([len(each.rows) >= 20 for each in size])
            if (counted := used & members[t]).any():
                regime.add(t, np.minimum(np.abs(e[counted]) / s[counted], 5).mean(), counted.sum())
            if regime():
                z[t, used] = np.clip(e[used] / (s[used] * regime()), -5, 5)
            if (counted := counted & (before > 0)).any():
                k2.add(
                    t, np.minimum((e[counted] / before[counted]) ** 2, 400).mean(), counted.sum()
                )
        D[t], loadings[t] = k2() ** 0.5 * regime() * s, square() ** 0.5 * beta
    return z, D, loadings


def active(X, members, min_observations):
    """(n, p)."""
    seen = np.isfinite(X)
    recent = np.array([seen[max(t - 9, 0) : t + 1].any(axis=0) for t in range(len(X))])
    return (
        recent & (seen.cumsum(axis=0) >= min_observations) & (True if members is None else members)
    )


def matrix(z, D, loading, columns, h, intensity):
    """The forecast after the last row of z, given that row's D and loading."""
    rows = z[-round(9 * h) :, columns]
    w = 0.5 ** (np.arange(len(rows))[::-1] / (3 * h))
    S = rows.T * w @ rows / w.sum()
    C = (1 - intensity) * S + intensity * (S.diagonal().mean() or 1) * np.eye(len(S))
    d = D[columns] / np.sqrt(C.diagonal())
    result = np.full((len(D), len(D)), np.nan)
    result[np.ix_(columns, columns)] = np.outer(loading[columns], loading[columns]) + C * np.outer(
        d, d
    )
    return result


def choice_rows(counts, first, h):
    rows = [first]
    for t in range(first + 1, len(counts)):
        last, change = rows[-1], abs(counts[t] - counts[rows[-1]])
        if t + 1 >= 1.25 * (last + 1) or t - last >= 3 * h or 0 < change >= counts[last] / 4:
            rows.append(t)
    return rows
