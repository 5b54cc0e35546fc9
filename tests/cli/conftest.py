import jax
import pytest
from cli_kit import EDGES, Shell


@pytest.fixture(scope="session")
def cache(tmp_path_factory):
    """One compilation cache for all the processes that the tests start."""
    return tmp_path_factory.mktemp("cache")


@pytest.fixture(autouse=True)
def _cached_traces():
    """The check for leaked tracers turns JAX's caches off, and the command traces no code of its own."""
    with jax.check_tracer_leaks(False):
        yield


@pytest.fixture(scope="session")
def stores():
    """The files of each store that `Shell.whole` has made, by its command."""
    return {}


@pytest.fixture
def shell(tmp_path, monkeypatch, capsys, cache, stores):
    """Runs commands in an empty folder that holds `house.csv`."""
    monkeypatch.chdir(tmp_path)
    for name in ("RRJAX_TRACEBACK", "SLURM_STEP_NODELIST"):
        monkeypatch.delenv(name, raising=False)
    (tmp_path / "house.csv").write_text(EDGES, encoding="utf-8")
    return Shell(capsys, cache, stores)
