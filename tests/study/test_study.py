import csv
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from reference import assert_close
from scipy.linalg import eigh

import lwfast
from lwfast.study._cells import Cell, run_cell
from lwfast.study._draws import LAWS, draw
from lwfast.study._estimators import LINEAR, excess_losses
from lwfast.study._losses import whole_losses
from lwfast.study._store import Store

# Mean loss above LW_op of u, r, m and s, from 3,000 draws of a plain NumPy version of the
# formulas. Their own standard errors are up to 3%, and they are rounded to four places.
EXPECTED = [
    ("identity", "gaussian", 20, 20, [0.0099, 0.0233, 0.0234, 0.0236]),
    ("identity", "gaussian", 20, 80, [0.0027, 0.0454, 0.0455, 0.0436]),
    ("identity", "t8.5", 20, 20, [0.0324, 0.0520, 0.0521, 0.0502]),
    ("wishart", "gaussian", 20, 80, [0.0035, 0.0122, 0.0122, 0.0098]),
    ("wishart", "t8.5", 20, 80, [0.0107, 0.0272, 0.0272, 0.0232]),
    ("wishart", "gaussian", 80, 20, [0.0028, 0.0028, 0.0028, 0.0028]),
]


@pytest.mark.parametrize(("covariance", "law", "n", "p", "expected"), EXPECTED)
def test_known_losses(covariance, law, n, p, expected):
    _, summary = run_cell(Cell("linear", law, covariance, n, p, 3000, 0))
    for variant, value in zip("urms", expected, strict=True):
        mean, error, _ = summary[f"LW_{variant}"]
        assert abs(mean - value) < 3 * np.hypot(error, 0.03 * value) + 0.00005
        assert error < 0.06 * value


@pytest.mark.parametrize("shape", [(12, 7), (6, 15)])
def test_losses_from_traces_equal_losses_from_matrices(shape):
    draws = draw(np.random.default_rng(0), "t8.5", "wishart", 5, *shape)
    found, best = excess_losses(draws, "linear"), lwfast.oracle.optimal(draws.X, draws.sigma).loss
    estimates = {name: lwfast.shrink(draws.X, v, intensity=i) for name, (v, i) in LINEAR.items()}
    estimates["LW_ex"] = lwfast.oracle.student_t(draws.sigma, shape[0], 8.5).covariance(draws.X)
    estimates["QIS"] = lwfast.nonlinear(draws.X)
    found |= excess_losses(draws, "nonlinear")
    for name, estimate in estimates.items():
        assert_close(
            found[name] + best, ((estimate - draws.sigma) ** 2).sum(axis=(1, 2)) / shape[1]
        )


@pytest.mark.parametrize("law", sorted(set(LAWS) - {"t4.5"}))
def test_draws_have_the_moments_claimed(law):
    X, sigma, fourth_moment = draw(np.random.default_rng(0), law, "wishart", 1, 1_000_000, 5)
    assert_close(np.cov(X[0].T), sigma[0], 0.01)
    assert_close(((X**2).sum(axis=2) ** 2).mean(axis=1), fourth_moment, 0.02)
    assert_close(np.linalg.matrix_power(sigma[0], 4).trace(), 5)


def test_the_command_is_seeded_and_resumes(tmp_path):
    def study(folder, *arguments):
        command = ["-m", "lwfast.study", "--output", folder, "--draws", "2", "--grid-step", "45"]
        subprocess.run([sys.executable, *command, *arguments], cwd=tmp_path, check=True)
        return tmp_path / folder

    whole = study("whole", "--figure", "2", "6", "9", "likelihood", "--workers", "2")
    for figure in ("02", "06", "09", "likelihood"):
        assert (whole / f"figure-{figure}.png").read_bytes().startswith(b"\x89PNG")
    with (whole / "figure-06.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert {"LW_u", "GIS", "Ah2", "MinCovDet"} < {row["quantity"] for row in rows}
    assert all(float(row["standard_error"]) >= 0 for row in rows)

    lines = (whole / "cells.jsonl").read_text().splitlines(keepends=True)
    (tmp_path / "cut").mkdir()
    (tmp_path / "cut" / "cells.jsonl").write_text("".join(lines[:5]) + lines[5][:40])
    resumed = study("cut", "--figure", "2", "--workers", "1")
    assert (resumed / "cells.jsonl").read_text() == "".join(lines[:18])
    assert (resumed / "figure-02.csv").read_text() == (whole / "figure-02.csv").read_text()


def test_windows_gets_no_more_processes_than_it_can_wait_for(monkeypatch):
    from lwfast.study import __main__ as command

    asked = []

    def pool(workers, *_):
        asked.append(workers)
        return ThreadPoolExecutor(1)

    monkeypatch.setattr(command, "ProcessPoolExecutor", pool)
    monkeypatch.setattr(command, "sys", SimpleNamespace(platform="win32"))
    assert list(command._compute([], 128)) == [] and asked == [61]


def test_both_losses_follow_their_definitions():
    draws = draw(np.random.default_rng(0), "t8.5", "factor", 3, 10, 14)
    found = whole_losses(draws)
    for variant in ("u", "likelihood"):
        for k, (X, sigma) in enumerate(zip(draws.X, draws.sigma, strict=True)):
            estimate = lwfast.shrink(X, variant)
            ratios = eigh(sigma, estimate, eigvals_only=True)
            divergence = np.mean(ratios - np.log(ratios) - 1) / 2
            assert_close(found[f"LW_{variant} Kullback-Leibler"][k], divergence)
            assert_close(found[f"LW_{variant} Frobenius"][k], np.sum((estimate - sigma) ** 2) / 14)


def test_each_rule_wins_under_its_own_loss():
    _, summary = run_cell(Cell("losses", "t8.5", "factor", 60, 120, 30, 0))
    assert summary["LW_u Frobenius"][0] < summary["LW_likelihood Frobenius"][0]
    assert summary["LW_likelihood Kullback-Leibler"][0] < summary["LW_u Kullback-Leibler"][0]


def test_timing_cell():
    _, summary = run_cell(Cell("time", "gaussian", "wishart", 20, 10, 2, 0))
    assert len(summary) == 13
    assert all(seconds > 0 and draws == 2 for seconds, _, draws in summary.values())


@pytest.mark.parametrize(
    ("line", "message"), [("{", "line 1 .* damaged"), ('{"format": 2}', "upgrade")]
)
def test_a_store_that_cannot_be_read_is_left_alone(tmp_path, line, message):
    (tmp_path / "cells").write_text(line + "\n")
    with pytest.raises(ValueError, match=message):
        Store(tmp_path / "cells")
    assert (tmp_path / "cells").read_text() == line + "\n"
