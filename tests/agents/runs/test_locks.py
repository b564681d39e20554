import errno
import os
import re
import socket
from pathlib import Path

import pytest

from iclq_agents.runs.output import locked
from iclq_gym import InputError

fcntl = pytest.importorskip("fcntl")


@pytest.mark.filterwarnings("ignore:flock not supported")
def test_without_flock_a_lock_holds_and_its_message_frees_a_stale_one(tmp_path, monkeypatch):
    def no_flock(*arguments):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    monkeypatch.setattr(fcntl, "flock", no_flock)
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr(socket, "gethostname", lambda: "another-node")
        with locked(tmp_path, "writer"):
            with pytest.raises(InputError, match="another writer") as refusal:
                locked(tmp_path, "writer")
            marker = Path(re.search("remove (.*)", str(refusal.value))[1])
            left_by_a_kill = marker.read_bytes()
    marker.write_bytes(left_by_a_kill)
    with pytest.raises(InputError, match=re.escape(str(marker))):
        locked(tmp_path, "writer")
    marker.unlink()
    with locked(tmp_path, "writer"):
        assert marker.exists()
