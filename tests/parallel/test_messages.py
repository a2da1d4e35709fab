import pytest

from mpiapp.parallel.watchdog import ring
from tests.launch import run_program


@pytest.mark.parametrize(
    ("mib", "ranks"), [(3, 3), pytest.param(3072, 2, marks=pytest.mark.validation)]
)
def test_every_collective_carries_large_arrays(mib, ranks):
    result = run_program("large_messages", mib, ranks=ranks)
    assert result.stdout == "all arrived\n", result.stderr


@pytest.mark.parametrize("hosts", ["aabbcc", "abcabc", "ab", "aaab"])
def test_every_node_is_heard_by_another_and_never_through_rank_0_if_it_has_company(hosts):
    places = [ring(list(hosts), rank) for rank in range(len(hosts))]
    for rank, (speaker, _) in enumerate(places):
        assert hosts[speaker] != hosts[rank]
        assert [other for other, (_, heard) in enumerate(places) if rank in heard] == [speaker]
    assert {hosts[speaker] for speaker, _ in places} == set(hosts)
    assert bool(places[0][1]) == (hosts.count("a") == 1)
