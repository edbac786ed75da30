import resource

from envbayes.data.core.stack import with_stack_room

CALLS = 2000


def page_faults_at(depth):
    """Of a loop of calls. A chunk of frames that is mapped anew for each call faults each time."""
    if depth:
        return page_faults_at(depth - 1)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(CALLS):
        nothing()
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before


def nothing():
    first = second = third = fourth = fifth = sixth = seventh = eighth = None
    return first, second, third, fourth, fifth, sixth, seventh, eighth


def test_no_depth_maps_a_chunk_for_every_call():
    @with_stack_room
    def worst():
        return max(page_faults_at(depth) for depth in range(400))

    assert worst() < CALLS / 2
