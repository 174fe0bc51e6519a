from tests.runs.conftest import unpainted  # noqa: F401
from tests.runs.run.conftest import run, scratch  # noqa: F401
