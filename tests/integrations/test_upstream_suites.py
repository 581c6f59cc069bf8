"""The frameworks' own backend suites, from the source packages of the installed versions."""

import importlib.metadata
import json
import re
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path
from xml.etree import ElementTree

import pytest
from cli_support import child_environment
from places import SUPPORT

pytestmark = [pytest.mark.slow, pytest.mark.long, pytest.mark.timeout(400)]

SUITES = SUPPORT / "upstream"
NO_NETWORK = re.compile(
    r"NewConnectionError|NameResolutionError|ProxyError|ConnectTimeoutError|ReadTimeoutError"
    r"|from versions: none"
)


def fetch_tests(package, directory, part="tests", *pip_options):
    """Unpacks `part` of the package's sdist, and returns its tests directory."""
    requirement = f"{package}=={importlib.metadata.version(package)}"
    options = ["--no-deps", "--no-binary", package, "--retries", "1", "--dest", directory]
    done = subprocess.run(
        [sys.executable, "-m", "pip", "download", *options, *pip_options, requirement],
        capture_output=True,
        text=True,
    )
    if done.returncode and (reason := NO_NETWORK.search(done.stderr)):
        pytest.skip(f"pip reaches no index to fetch {requirement} from ({reason[0]})")
    assert done.returncode == 0, done.stdout + done.stderr
    (sdist,) = directory.glob("*.tar.gz")
    with tarfile.open(sdist) as archive:
        for member in archive:
            path = Path(member.name.partition("/")[2])
            if member.isfile() and path.is_relative_to(part) and ".." not in path.parts:
                (directory / path).parent.mkdir(parents=True, exist_ok=True)
                (directory / path).write_bytes(archive.extractfile(member).read())
    return directory / "tests"


def run_suite(suite, tests, name, *python_options):
    shutil.copy(SUITES / suite, tests)
    done = subprocess.run(
        [sys.executable, *python_options, suite],
        cwd=tests,
        env=child_environment(CACHE_NAME=name, PYTEST_DISABLE_PLUGIN_AUTOLOAD="1"),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def count_pytest_passes(suite, tests, name, *options):
    # Their conftest imports this plugin for fixtures that start servers, which are not used here.
    (tests / "xprocess.py").write_text("ProcessStarter = object\n")
    (tests / "pytest.ini").touch()
    run_suite(suite, tests, name, "-m", "pytest", "--junitxml=report.xml", *options)
    report = ElementTree.parse(tests / "report.xml").find("testsuite")
    assert report.get("skipped") == "0"
    return int(report.get("tests"))


def test_djangos_base_cache_tests_pass(tmp_path, name):
    # pip builds the sdist's metadata. With this environment's setuptools that takes a third less.
    tests = fetch_tests("Django", tmp_path, "tests/cache", "--no-build-isolation")
    report = json.loads(run_suite("django_suite.py", tests, name).splitlines()[-1])
    assert [test for test in report["skipped"] if "cull" not in test] == []
    assert report["ran"] - len(report["skipped"]) >= 50


def test_cachelibs_generic_suites_pass(tmp_path, name):
    assert count_pytest_passes("cachelib_suite.py", fetch_tests("cachelib", tmp_path), name) >= 20


def test_flask_cachings_generic_suite_passes(tmp_path, name):
    tests = fetch_tests("Flask-Caching", tmp_path)
    assert count_pytest_passes("flask_caching_suite.py", tests, name) >= 13


def test_the_storage_and_strategy_tests_of_limits_pass(tmp_path, name):
    tests = fetch_tests("limits", tmp_path)
    assert count_pytest_passes("limits_suite.py", tests, name, "--noconftest") >= 55


def test_dogpiles_generic_suites_pass(tmp_path, name):
    assert count_pytest_passes("dogpile_suite.py", tmp_path, name) >= 30
