import os
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
from hypothesis import settings

from flows.demo import DemoSize, write_demo

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")

os.environ["PUOMM_JOBS"] = "1"  # the tests already fill the cores; processes started afresh use them all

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


def survivors(mark, seconds=10):
    """Processes that were started with MARK in their environment, and have not ended within some seconds."""
    marked = [p for p in psutil.process_iter(["environ"]) if (p.info["environ"] or {}).get("MARK") == str(mark)]
    return [p for p in psutil.wait_procs(marked, seconds)[1] if p.status() != psutil.STATUS_ZOMBIE]


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return found


@pytest.fixture
def no_report(monkeypatch):
    """Drawing takes most of a small run's time."""
    monkeypatch.setattr("flows.publish.write_report", lambda *_: None)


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


@pytest.fixture
def providers(monkeypatch, tmp_path):
    """Every provider's address points at loopback, and waits are short."""
    from pipeline.sources import cds, transfer

    from providers import Providers

    running = Providers()
    for name, value in (running.environment() | {"PUOMM_STORE": str(tmp_path / "store"), "CDSAPI_RC": "none"}).items():
        monkeypatch.setenv(name, value)
    monkeypatch.setenv("PUOMM_RETRY_SECONDS", "5")
    monkeypatch.setattr(transfer, "FIRST_WAIT_SECONDS", 0.01)
    monkeypatch.setattr(cds, "POLL_SECONDS", 0.01)
    yield running
    running.close()
