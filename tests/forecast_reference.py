"""The forecast's definition, row by row, with each mean summed anew from its whole past."""

import numpy as np


class Mean:
    """An exponentially weighted mean, over the rows on which it was given a value."""

    def __init__(self, *halflives):
        self.halflives, self.rows, self.values, self.counts = halflives, [], [], []

    def add(self, row, value, count=1):
        self.rows.append(row), self.values.append(value), self.counts.append(count)

    def forget(self, rows):
        kept = [i for i, row in enumerate(self.rows) if row not in rows]
        self.rows, self.values, self.counts = (
            [each[i] for i in kept] for each in (self.rows, self.values, self.counts)
        )

    def __call__(self):
        if not self.rows:
            return 0.0
        ages = self.rows[-1] - np.array(self.rows)
        weights = [0.5 ** (ages / halflife) * self.counts for halflife in self.halflives]
        return np.mean([w @ self.values / w.sum() for w in weights])


def without_halts(X):
    """X as it counts after its last row: zeros that proved to be a halt are missing."""
    X = np.where(np.isfinite(X), X, np.nan)
    for column in X.T:
        zeros = []
        for t in np.flatnonzero(~np.isnan(column)):
            if column[t] == 0:
                zeros.append(t)
                continue
            if len(zeros) >= 10:
                column[zeros] = np.nan
            zeros = []
    return X


def parts(X, h, members=None, g=0.4):
    """z, the diagonal of D, and beta times the market's volatility; each (n, p)."""
    n, p = X.shape
    members = np.ones((n, p), bool) if members is None else members.copy()
    begins = members.any(axis=1).argmax()
    members[:begins] = members[begins]
    move, with_market, own_square, size = ([Mean(h) for _ in range(p)] for _ in range(4))
    slow_size = [Mean(6 * h) for _ in range(p)]
    square, regime, k2 = Mean(h / 16, h / 4, h), Mean(h / 16, h / 4, h), Mean(3 * h)
    own_regime = [Mean(h / 16, h / 4, h) for _ in range(p)]
    beta, s, alone = np.zeros((3, p))
    z, D, loadings = np.zeros((3, n, p))

    def regimes():
        own = np.array([each() for each in own_regime]) if g else np.zeros(p)
        return (1 - g) * regime() + g * np.maximum(own, 0.8 * regime())

    def scale(j):
        own = max(size[j](), 0.8 * slow_size[j]())
        return own * (own > 1e-12 * abs(beta[j]) * own_square[j]() ** 0.5)

    for t, x in enumerate(X):
        seen = np.isfinite(x)
        for j in np.flatnonzero(seen & (x != 0) & (X[:t] == 0).any(axis=0)):
            halted = set(np.flatnonzero(np.isnan(without_halts(X[: t + 1, [j]]))))
            if halted.intersection(move[j].rows):
                for means in (move, with_market, own_square, size, slow_size, own_regime):
                    means[j].forget(halted)
                beta[j] = with_market[j]() / own_square[j]() if own_square[j]() else 0
                s[j] = scale(j)
        a = np.array([each() * (len(each.rows) >= 20) for each in move])
        judged = seen & members[t] & (a > 0)
        day = max(np.median(np.abs(x[judged]) / a[judged]), 1) if judged.any() else 1
        c = np.where(a > 0, np.clip(x, -8 * a * day, 8 * a * day), x)
        for j in np.flatnonzero(seen):
            move[j].add(t, abs(x[j]))
        if (seen & members[t]).any():
            m = c[seen & members[t]].mean()
            m = m if abs(m) > 1e-12 * np.abs(c[seen & members[t]]).mean() else 0
            square.add(t, m * m)
            for j in np.flatnonzero(seen):
                with_market[j].add(t, c[j] * m), own_square[j].add(t, m * m)
                beta[j] = with_market[j]() / own_square[j]() if own_square[j]() else 0
        moving = seen & members[t] & (x != 0)
        present = seen & members[t]
        alone = alone + present * (present.sum() == 1) if moving.sum() < 2 else np.zeros(p)
        if moving.sum() >= 2:
            e, before = x - beta * m, s * regimes()
            for j in np.flatnonzero(seen):
                size[j].add(t, abs(e[j])), slow_size[j].add(t, abs(e[j]))
                s[j] = scale(j)
            used = seen & (s > 0) & np.array([len(each.rows) >= 20 for each in size])
            for j in np.flatnonzero(used):
                own_regime[j].add(t, min(abs(e[j]) / s[j], 5))
            if (counted := used & members[t]).any():
                regime.add(t, np.minimum(np.abs(e[counted]) / s[counted], 5).mean(), counted.sum())
            if regime():
                z[t, used] = np.clip(e[used] / (s * regimes())[used], -5, 5)
            if (counted := counted & (before > 0)).any():
                k2.add(
                    t, np.minimum((e[counted] / before[counted]) ** 2, 400).mean(), counted.sum()
                )
        left = np.mean([0.5 ** (alone / each) for each in square.halflives], axis=0)
        D[t] = k2() ** 0.5 * regimes() * s * np.where(alone < 10, 1, left**0.5)
        loadings[t] = square() ** 0.5 * beta
    return z, D, loadings


def active(X, members, min_observations):
    """(n, p)."""
    seen = np.isfinite(X)
    recent = np.array([seen[max(t - 9, 0) : t + 1].any(axis=0) for t in range(len(X))])
    counts = seen.cumsum(axis=0)
    for j in np.flatnonzero((X == 0).sum(axis=0) >= 10):
        counts[:, j] = [np.isfinite(without_halts(X[: t + 1, [j]])).sum() for t in range(len(X))]
    return recent & (counts >= min_observations) & (True if members is None else members)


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
