from tests.runs.conftest import (  # noqa: F401
    band_run,
    command,
    fair,
    loans,
    pay_run,
    run,
    staff,
    unpainted,
)
