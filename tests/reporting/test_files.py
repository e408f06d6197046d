import errno
import os
import stat

import pytest

import pymc_heredity as ph
from pymc_heredity.reporting.files import check_writable, write_text

posix = pytest.mark.skipif(os.name != "posix", reason="links, modes and pipes")


@pytest.mark.parametrize(
    ("failure", "raised"),
    [(OSError(errno.ENOSPC, "full"), ph.HeredityError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch, failure, raised):
    def fail(_):
        raise failure

    monkeypatch.setattr(os, "fsync", fail)
    (path := tmp_path / "old").write_text("whole")
    with pytest.raises(raised):
        write_text(path, "new")
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("old", "whole")]


@posix
def test_links_and_permissions_survive(tmp_path):
    (target := tmp_path / "target").touch(0o600)
    (link := tmp_path / "link").symlink_to(target)
    write_text(link, "new")
    assert link.is_symlink()
    assert (target.read_text(), stat.S_IMODE(target.stat().st_mode)) == ("new", 0o600)
    write_text(tmp_path / "fresh", "")
    (tmp_path / "plain").touch()
    assert (tmp_path / "fresh").stat().st_mode == (tmp_path / "plain").stat().st_mode


@posix
def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        check_writable(pipe)
        write_text(pipe, "text")
        assert reader.read() == "text"
    assert pipe.is_fifo()


def test_a_read_only_file_is_kept(tmp_path, monkeypatch):
    (path := tmp_path / "kept").write_text("old")
    # Modes do not stop an administrator.
    monkeypatch.setattr(os, "access", lambda *_: False)
    with pytest.raises(ph.HeredityError, match="read-only"):
        write_text(path, "new")
    assert path.read_text() == "old"
