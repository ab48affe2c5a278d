"""What `make quick` leaves out, and how a run that skipped ends."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from support.skips import advice

SAMPLE = """
import subprocess, pytest

def test_in_memory(): pass
def test_with_a_process(): subprocess.run(["touch", "started"])
def test_with_a_fleet(fleet): pass
@pytest.mark.skipif(True, reason="needs strace")
def test_with_a_tool(): pass
@pytest.mark.long
def test_with_much_to_compute(): pass
"""
WITHOUT_STRACE = """#!/bin/sh
for name; do [ "$name" = strace ] && echo "not-installed strace" || echo "installed $name"; done
"""


@pytest.fixture
def run(tmp_path):
    """Runs the sample under our conftest, on a machine whose dpkg says that it lacks strace."""
    (tmp_path / "test_sample.py").write_text(SAMPLE)
    (tmp_path / "dpkg-query").write_text(WITHOUT_STRACE)
    (tmp_path / "dpkg-query").chmod(0o755)

    def run(*flags, no_skips=""):
        ours = {"PYTHONPATH": str(Path(__file__).parent), "CACHEFS_NO_SKIPS": no_skips}
        environment = os.environ | ours | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
        command = [sys.executable, "-m", "pytest", "-q", "-p", "conftest", *flags]
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        return done.returncode, done.stdout.splitlines()

    return run


def test_a_quick_run_starts_no_process(run, tmp_path):
    code, lines = run("--quick")
    assert code == 0 and lines[-1].startswith("1 passed, 1 skipped, 3 deselected")
    assert not (tmp_path / "started").exists()


def test_a_run_that_skipped_ends_with_the_command_and_fails_only_in_ci(run):
    code, lines = run("-n", "1")
    assert code == 0 and lines[-2].startswith("4 passed, 1 skipped")
    assert lines[-1].removesuffix(" && sudo make test").endswith("apt-get install strace")
    assert run(no_skips="1")[0] == 1


def test_the_advice_names_the_release_and_root_too():
    assert advice(["`make released` needs", "needs root"], ["acl", "git"], root=False) == (
        "Skipped 2; for what is missing, run: sudo apt-get update && "
        "sudo apt-get install acl git && make released && sudo make test"
    )
    assert "no package is missing" in advice(["no namespaces"], [], root=True)
