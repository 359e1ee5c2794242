import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

from flows.demo import DemoSize, write_demo

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")

SHARED = Path(os.environ.get("PUOMM_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))


def unavailable(what):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is not here")


@pytest.fixture(scope="session")
def shared():
    """The folder of real data, which is not part of the project."""
    if not SHARED.is_dir():
        unavailable("the real test data")
    return SHARED


@pytest.fixture(scope="session")
def prefect_home(tmp_path_factory):
    return tmp_path_factory.mktemp("prefect")


@pytest.fixture(scope="session")
def prefect_url(prefect_home):
    """One Prefect server for all tests of a worker, in a process of its own."""
    code = "from flows.prefect_server import prefect_api\nwith prefect_api() as url:\n print(url, flush=True); input()"
    environment = clean_environment() | {"PREFECT_HOME": str(prefect_home)}
    with subprocess.Popen(
        [sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment
    ) as holder:
        yield holder.stdout.readline().strip()
        holder.communicate("\n")


def clean_environment():
    return {k: v for k, v in os.environ.items() if not k.startswith(("PREFECT_", "PUOMM_", "CDSAPI", "EARTHDATA"))}


@pytest.fixture
def puomm(prefect_url, prefect_home, capfd, monkeypatch, tmp_path):
    """The command line in this process, against the tests' Prefect server. Gives status, stdout and stderr."""
    monkeypatch.setenv("PREFECT_HOME", str(prefect_home))
    monkeypatch.chdir(tmp_path)
    from flows import cli, prefect_server

    prefect_server.set_defaults(quiet=True)
    from prefect.settings import PREFECT_API_URL, temporary_settings

    def run(*arguments):
        capfd.readouterr()
        monkeypatch.setattr(sys, "argv", ["puomm", *map(str, arguments)])
        with temporary_settings({PREFECT_API_URL: prefect_url}), pytest.raises(SystemExit) as exit_:
            cli.main()
        return subprocess.CompletedProcess(arguments, exit_.value.code, *capfd.readouterr())

    return run


@pytest.fixture(scope="session")
def generated_study(tmp_path_factory):
    """A small generated region with all three covariates. Read it only; copy it to change it."""
    size = DemoSize(fires=600, years=2, windows=(7,), splits=3)
    return write_demo(tmp_path_factory.mktemp("generated") / "sources", size)
