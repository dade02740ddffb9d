import pytest
import wandb

from pixelpsf import InputError
from pixelpsf.io.tracking import Tracking


def test_going_online_without_a_key_is_one_line_in_the_oldest_wandb(tmp_path, monkeypatch):
    def login(*, key=None, relogin=None, host=None, force=None, timeout=None, verify=False):
        """As in wandb 0.22, with no key and no terminal."""
        raise wandb.errors.UsageError("api_key not configured (no-tty)")

    monkeypatch.setattr(wandb, "login", login)
    with pytest.raises(InputError, match="`wandb login`"), Tracking("online").run("", tmp_path, {}):
        pass
