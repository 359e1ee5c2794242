import ast
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
GEOSPATIAL = {"geopandas", "shapely", "pyogrio", "pyproj", "rasterio", "xarray"}


def imported_by(package):
    nodes = [node for file in (ROOT / package).rglob("*.py") for node in ast.walk(ast.parse(file.read_text()))]
    names = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    names += [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    return {name.split(".")[0] for name in names}


def loaded_after(code, *arguments):
    report = "import atexit, sys; atexit.register(lambda: print(*sys.modules))\n"
    done = subprocess.run([sys.executable, "-c", report + code, *map(str, arguments)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return set(done.stdout.splitlines()[-1].split())


@pytest.mark.parametrize(
    ("package", "forbidden"),
    [("puomm", {"pipeline", "flows", "prefect", *GEOSPATIAL}), ("pipeline", {"puomm", "flows", "prefect"})],
)
def test_imports_run_one_way(package, forbidden):
    assert "numpy" in imported_by(package)
    assert not imported_by(package) & forbidden


def test_the_library_loads_no_geospatial_library_and_no_prefect():
    assert not loaded_after("import puomm, puomm.simulation") & {"prefect", *GEOSPATIAL}


def test_help_loads_nothing_heavy():
    assert not loaded_after("from flows.cli import main; main()", "--help") & {"prefect", "pandas", "sklearn"}


def test_predict_does_not_load_prefect(tmp_path):
    (tmp_path / "t.csv").write_text("elevation_m,pop_density\n100,5\n")
    arguments = ["predict", ROOT / "tests/fixtures/model-v1.json", tmp_path / "t.csv", "--out", tmp_path / "p.csv"]
    assert "prefect" not in loaded_after("from flows.cli import main; main()", *arguments)
    assert (tmp_path / "p.csv").exists()
