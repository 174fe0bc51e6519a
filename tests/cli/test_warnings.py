"""Which warnings a command prints."""

import sys
import warnings

import pytest

from torch_moo.cli import _run, main

NOTICES = [
    DeprecationWarning("The default will change."),
    PendingDeprecationWarning("This may go."),
    type("Pandas9Warning", (FutureWarning,), {})("Pass observed=True."),
    UserWarning("TypedStorage is deprecated."),
]


@pytest.fixture
def printed(monkeypatch, capsys):
    """What a command prints if its libraries give the notices, and it gives one warning itself."""

    def execute(args):
        warnings.simplefilter("always")  # As a library may do when it is imported.
        for warning in [*NOTICES, UserWarning("Column 'deprecated' restates the target.")]:
            warnings.warn(warning, stacklevel=1)

    def printed(*options):
        monkeypatch.setattr(_run, "execute", execute)
        monkeypatch.setattr(sys, "warnoptions", list(options))
        assert main(["run", "job.toml"]) == 0
        return capsys.readouterr().err.splitlines()

    return printed


def test_users_get_our_warnings_and_no_deprecation_notice(printed):
    assert printed() == ["warning: Column 'deprecated' restates the target."]


def test_developers_can_ask_for_the_notices(printed):
    assert printed("default")[:-1] == [f"warning: {notice}" for notice in NOTICES]
