"""What is promised of the package as a whole: its names, imports and documents."""

import doctest
import importlib
import inspect
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest
from reference import returns

import lwfast

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
OPTIONAL = {"dask", "matplotlib", "pandas", "polars", "skfolio", "sklearn", "tqdm"}


def code_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def test_public_names():
    public = {
        "DataWarning",
        "Online",
        "Shrinkage",
        "fit",
        "forecast",
        "held_out_variance",
        "intensity",
        "nonlinear",
        "oracle",
        "robust",
        "rolling",
        "shrink",
    }
    assert set(lwfast.__all__) == public
    assert re.match(r"\d+\.\d+", lwfast.__version__)
    assert (Path(lwfast.__file__).parent / "py.typed").exists()


def test_import_loads_nothing_optional(python):
    assert not OPTIONAL & set(python("import lwfast, sys; print(*sys.modules)").split())


@pytest.mark.parametrize(
    ("code", "extra"),
    [
        ("import lwfast.sklearn", "sklearn"),
        ("import lwfast.skfolio", "skfolio"),
        ("import lwfast.dask", "dask"),
        ("import lwfast.study.__main__", "study"),
        ("lwfast.rolling([[0]] * 4, 4, progress=True)", "progress"),
    ],
)
def test_a_missing_extra_gives_its_install_command(python, code, extra):
    hidden = f"import sys, lwfast; sys.modules.update(dict.fromkeys({OPTIONAL}))"
    printed = python(f"{hidden}\ntry: {code}\nexcept ImportError as error: print(error)")
    assert f"pip install 'lwfast[{extra}]'" in printed


def test_the_unbuilt_tree_explains_itself():
    command = [sys.executable, "-S", "-E", "-c", "import lwfast"]
    assert (
        "unbuilt source tree"
        in subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stderr
    )


def test_an_unknown_instruction_set_is_refused(python):
    code = "try: import lwfast\nexcept ValueError as error: print(error)"
    assert "LWFAST_ISA must be one of" in python(code, LWFAST_ISA="mmx")


@pytest.mark.needs_skfolio
@pytest.mark.filterwarnings("ignore::Warning:cvxportfolio")
@pytest.mark.parametrize("page", [p for p in PAGES if code_blocks(p)], ids=lambda p: p.name)
def test_documented_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(code_blocks(page)), page.name, "exec"), {})


def public_objects(name):
    module = importlib.import_module(name)
    found = (getattr(module, member) for member in module.__all__)
    results = ("Optimal", "Oracle")  # never made by the user
    return [each for each in found if callable(each) and each.__name__ not in results]


@pytest.mark.parametrize(
    "module",
    [
        *("lwfast", "lwfast.oracle", "lwfast.sklearn", "lwfast.dask"),
        pytest.param("lwfast.skfolio", marks=pytest.mark.needs_skfolio),
    ],
)
def test_help_shows_an_example_that_runs(module):
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for public in public_objects(module):
        assert ">>>" in public.__doc__, public
        members = [each for _, each in inspect.getmembers(public, inspect.isfunction)]
        ours = [each for each in members if each.__module__.startswith("lwfast")]
        for text in (each.__doc__ for each in (public, *ours)):
            example = doctest.DocTestParser().get_doctest(text or "", {}, public.__name__, "", 0)
            assert not runner.run(example).failed


@pytest.mark.parametrize("function", [lwfast.shrink, lwfast.intensity])
def test_the_shortcut_passes_over_no_option(function):
    for name in list(inspect.signature(function).parameters)[1:]:
        with pytest.raises((TypeError, ValueError), match=name):
            function(returns(9, 3), **{name: "nonsense"})


def test_links_lead_somewhere():
    for page in PAGES:
        for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / link).exists(), (page.name, link)


@pytest.mark.needs_skfolio
def test_the_example(tmp_path):
    command = [sys.executable, ROOT / "examples" / "backtest.py"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    printed = done.stdout
    assert "Warning" not in done.stderr
    rows = re.findall(r"^(\S.*?ly) +([\d. ]+)$", printed, re.MULTILINE)
    figures = {name: [float(x) for x in numbers.split()] for name, numbers in rows}
    volatility, turnover, *_ = figures.pop("lwfast, daily")
    assert len(figures) == 3 and all(volatility < other[0] for other in figures.values())
    assert turnover < 0.6 * figures["scikit-learn, daily"][1]
    assert "100%" in done.stderr
    assert (tmp_path / "backtest.png").read_bytes().startswith(b"\x89PNG")


LAYERS = [
    *("_kernels", "_lib", "_input", "_moments", "_blocks _rules", "_estimate _saved", "_portfolio"),
    *("_fit", "_online _rolling", "_forecast", "_adapters _comparators _distributed"),
]
PRIVATE_FILES = [f for f in (ROOT / "lwfast").glob("_*/*.py") if f.name != "__init__.py"]


def test_each_folder_uses_only_earlier_ones():
    levels = {name: level for level, names in enumerate(LAYERS) for name in names.split()}
    for file in PRIVATE_FILES:
        used = set(re.findall(r"from lwfast\.(\w+)", file.read_text("utf-8"))) - {file.parent.name}
        assert all(levels[name] < levels[file.parent.name] for name in used), file


def test_no_class_or_file_has_anothers_name():
    sources = [*PRIVATE_FILES, *(ROOT / "lwfast" / "_kernels").glob("*.pyx")]
    text = "".join(file.read_text("utf-8") for file in sources)
    classes = re.findall(r"^(?:cdef )?class (\w+)", text, re.MULTILINE)
    for names in (classes, [file.name for file in sources]):
        assert [name for name, count in Counter(names).items() if count > 1] == []
