import subprocess

import psutil
import pytest

from benchmarks import testbed


def namespaces():
    return subprocess.run(["ip", "netns", "list"], capture_output=True, check=True).stdout


@pytest.mark.namespaces
def test_hosts_behind_real_delay_give_the_simulators_bits_and_nothing_is_left():
    before, children = namespaces(), set(psutil.Process().children(recursive=True))
    trips, results = testbed.trial(steps=2)
    assert [(r.barrier, r.same_bits, r.recoveries) for r in results] == [
        ("round", True, 0),
        ("step", True, 0),
    ]
    assert [trip.added_ms for trip in trips] == [30, 50, 80, 60]
    # A busy machine can only add to a round trip, so how near they come is left to the command.
    for trip in trips:
        assert min(trip.ping_ms, trip.exported_ms) > 0.9 * trip.added_ms
    assert namespaces() == before
    assert set(psutil.Process().children(recursive=True)) <= children


def test_the_command_fails_on_other_bits_or_a_round_trip_unlike_pings():
    near, far = (testbed.RoundTrip("a – b", 30, 31, exported) for exported in (32, 62))
    same, other = (testbed.Result("step", bits, 0, 0.05, 0.05) for bits in (True, False))
    assert testbed.faults([near], [same]) == []
    assert len(testbed.faults([far], [other])) == 2
