"""The speed tables are fair to the peers, and go only where a page asks for them."""

import runpy
from pathlib import Path

import pytest

BENCHMARKS = Path(__file__).parents[1] / "benchmarks"
machine = runpy.run_path(str(BENCHMARKS / "suite" / "machine.py"))


def openblas(*kernels):
    return [{"internal_api": "openblas", "architecture": kernel} for kernel in kernels]


@pytest.mark.parametrize(
    ("ours", "libraries", "environment", "cause"),
    [
        ("avx512", openblas("Haswell"), {"OPENBLAS_CORETYPE": "Haswell"}, "OPENBLAS_CORETYPE"),
        ("avx512", openblas("SkylakeX", "Zen"), {}, "its Zen kernels"),
        ("avx2", openblas("Prescott"), {}, "upgrade NumPy"),
        ("avx2", openblas("Haswell"), {"OPENBLAS_L2_SIZE": "512"}, "OPENBLAS_L2_SIZE"),
        ("avx2", [{"internal_api": "mkl"}], {"MKL_CBWR": "SSE2"}, "MKL_CBWR"),
    ],
)
def test_a_blas_that_is_held_back_is_named(ours, libraries, environment, cause):
    assert cause in machine["why_held_back"](ours, libraries, environment)


@pytest.mark.parametrize(
    ("ours", "kernel"), [("avx512", "SkylakeX"), ("avx2", "Zen"), ("baseline", "neoversen1")]
)
def test_one_that_is_as_wide_as_our_kernels_is_fair(ours, kernel):
    assert machine["why_held_back"](ours, openblas(kernel), {"OPENBLAS_CORETYPE": kernel}) is None


def test_a_page_gets_the_rows_that_it_names(tmp_path):
    pages = runpy.run_path(str(BENCHMARKS / "pages.py"))
    page = tmp_path / "page.md"
    other = "<!-- table: B -->\n\n| | y |\n|---|--:|\n| one | 7 |\n"
    page.write_text(f"<!-- table: A -->\n\n| |\n|---|\n| two |\n\nText.\n\n{other}")
    pages["PAGES"][:] = [page]
    assert pages["shown_rows"]() == {("A", "two"), ("B", "one")}
    pages["write"]("A", ["| | x |", "|---|--:|"], {"one": "| one | 1 |", "two": "| two | 2 |"})
    renewed = "<!-- table: A -->\n\n| | x |\n|---|--:|\n| two | 2 |\n"
    assert page.read_text() == f"{renewed}\nText.\n\n{other}"
