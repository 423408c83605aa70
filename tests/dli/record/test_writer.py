import errno
import os

import dli
from dli.errors import RunError
from dli.record.ledger import Ledger
from dli.record.writer import RunWriter, begin_folder
from dli.runtime.interrupts import Interrupts
from dli.schedules.asynchronous.simulator import rows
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


def test_rows_that_cannot_wait_any_longer_end_the_files_with_no_hole(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    loaded = scenario(runtime__barrier="none", control__period=0.1, control__steps=20)
    ledger = Ledger(loaded, dli.plan(loaded))
    begin_folder(tmp_path, ledger, {}, with_inputs=False)
    writer, write, refused = RunWriter(tmp_path, ledger, "network"), os.pwrite, []
    # Room for three rows.
    monkeypatch.setattr("dli.record.writer.HELD_BYTES", 3000)
    for row in rows(ledger, Interrupts()):
        monkeypatch.setattr(os, "pwrite", refuse if 5 <= row.step < 12 else write)
        try:
            writer.append(row)
        except RunError:
            refused.append(row.step)
    writer.finish("completed", "")
    run = dli.load_run(tmp_path)
    assert refused == list(range(5, 20))
    assert run.steps["step"].tolist() == list(range(8))
    assert run.trajectory.tolist() == dli.simulate(loaded).trajectory[:9].tolist()
    assert run.u.tolist() == dli.simulate(loaded).u.tolist()
