import os
import subprocess
import sys

import pytest

from lwfast._kernels import runtime


@pytest.fixture(
    params=[
        pytest.param(name, marks=pytest.mark.every_instruction_set)
        for name in runtime.instruction_sets()
    ]
)
def instruction_set(request):
    """Runs a test on each build of the vector code that this machine has."""
    before = runtime.instruction_set()
    runtime.use_instruction_set(request.param)
    yield request.param
    runtime.use_instruction_set(before)


@pytest.fixture
def python(tmp_path):
    """Runs code in a new interpreter, outside the checkout, and returns what it printed."""

    def run(code, **environment):
        done = subprocess.run(
            [sys.executable, "-c", code],
            cwd=tmp_path,
            env=os.environ | environment,
            capture_output=True,
            text=True,
            timeout=300,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    return run
