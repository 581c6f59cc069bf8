"""A program written against the release finds every name that it used."""

import subprocess
import sys
from pathlib import Path

import builds
from places import ROOT

HERE = Path(__file__).parent
PROMISED = (HERE / "surface.txt").read_text().splitlines()


def surface(name, scope, env=None):
    command = [sys.executable, HERE / "public_surface.py", name, scope]
    return subprocess.check_output(command, env=env, text=True).splitlines()


def test_no_name_parameter_flag_field_or_metric_is_gone(name):
    assert sorted(set(PROMISED) - set(surface(name, "reachable"))) == []


def test_the_list_is_the_releases(name, release_directory):
    found = surface(name, "defined", builds.environment(release_directory))
    assert sorted(set(PROMISED) ^ set(found)) == []


def test_the_package_has_few_loose_modules():
    assert 0 < len(list((ROOT / "shmcache").glob("*.py"))) <= 15
