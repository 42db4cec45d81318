from typing import NamedTuple

import pytest

from jaxrel.cli.main import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def refusal(self):
        """The message, once it is known to be one line on standard error with exit status 2."""
        assert (self.status, self.out, self.err.count("\n")) == (2, "", 1)
        return self.err


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs a `jaxrel` command line in an empty folder."""
    monkeypatch.chdir(tmp_path)
    return lambda line: Outcome(main(line.split()), *capsys.readouterr())
