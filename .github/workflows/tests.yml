name: tests

on:
  push:
  pull_request:

permissions:
  contents: read

jobs:
  tests:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - run: .ci/run

  # The README's test command, with each system's own compiler.
  macos:
    strategy:
      fail-fast: false
      matrix:
        os: [macos-latest, macos-15-intel]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - run: bash -c "$(grep -m1 '^python3 -m venv .*pytest' README.md)"

  windows:
    runs-on: windows-latest
    timeout-minutes: 60
    env:
      PIP_CONFIG_SETTINGS: setup-args=--vsenv # MSVC, and not the MinGW that is on the runner's path
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - run: grep -m1 '^python -m venv .*pytest' README.md > "$RUNNER_TEMP/test.cmd"
        shell: bash
      - run: call "%RUNNER_TEMP%\test.cmd"
        shell: cmd
