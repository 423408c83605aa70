import errno
import os

import dli
from dli.record.ledger import Ledger
from dli.record.writer import RunWriter
from tests.scenarios import scenario


def test_a_disk_that_turns_read_only_fails_the_run_with_the_cause(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.EROFS, "Read-only file system")

    loaded = scenario()
    writer = RunWriter(tmp_path, Ledger(loaded, dli.plan(loaded)), "network")
    with monkeypatch.context() as disk:
        disk.setattr(os, "unlink", refuse)
        disk.setattr(os, "replace", refuse)
        summary = writer.finish("interrupted", "stopped by a signal")
    assert summary["status"] == "failed"
    assert summary["reason"].endswith("Read-only file system")
