"""What a replica's turn copies to and from the GPU. benchmarks/replicas.py times it."""

import pytest

from benchmarks import replicas, stand_in

ATOMS = 1500
pytestmark = pytest.mark.filterwarnings("ignore:.*jumps at its cutoff")


def bytes_for_each_atom(name, distance):
    """In one turn, without OpenMM's sorting of the atoms, which comes once in 250 steps."""
    system, positions, pressure = replicas.water(ATOMS, distance)
    stand_in.hold_at(300, system)
    iterate, _ = replicas.exchange(name, system, positions, pressure)
    iterations = [stand_in.requests_of(iterate) for _ in range(8)]
    totals = [sum(r.size for r in requests if r.size >= 4 * ATOMS) for requests in iterations]
    return min(totals) / len(replicas.TEMPERATURES) / ATOMS


@pytest.mark.parametrize("name", replicas.OURS)
def test_a_turn_copies_what_a_stock_one_does_and_the_images_of_far_molecules(name):
    stock = bytes_for_each_atom("stock", 0)
    assert stock > 100
    # OpenMM sets a replica's velocities again after an exchange, as three doubles for each atom.
    rescaling = 24
    assert bytes_for_each_atom(name, 0) <= stock + rescaling
    images = 33
    assert bytes_for_each_atom(name, replicas.FAR) <= stock + rescaling + images
