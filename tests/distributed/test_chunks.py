from hypothesis import given
from hypothesis import strategies as st

from somtab.config.load import load_recipe, with_values
from somtab.distributed.tasks.chunks import Position, plan_chunks
from somtab.training.batches import make_batch
from somtab.training.schedule import Schedule

SMOKE = load_recipe("smoke")


@given(
    world=st.integers(1, 4),
    first=st.integers(1, 41),
    queue_mb=st.sampled_from([1e-6, 0.02, 4]),
    queue_steps=st.sampled_from([1, 8, 1000]),
)
def test_chunks_hold_every_micro_batch_once_and_can_be_planned_from_any_of_them(world, first, queue_mb, queue_steps):
    schedule = Schedule(with_values(SMOKE, {"workers.queue_mb": queue_mb, "workers.queue_steps": queue_steps}))
    everything = []
    for rank in range(world):
        chunks = list(plan_chunks(schedule, rank, world, Position(first, 0)))
        batches = [batch for chunk in chunks for batch in chunk.batches]
        assert batches == [(step, index) for step in range(first, 41) for index in schedule.deal(step, world)[rank]]
        assert [chunk.end for chunk in chunks[:-1]] == [chunk.start for chunk in chunks[1:]]
        assert all(len(chunk.batches) == 1 or chunk.nbytes <= queue_mb * 1e6 / world for chunk in chunks)
        if chunks:
            middle = len(chunks) // 2
            assert list(plan_chunks(schedule, rank, world, chunks[middle].start)) == chunks[middle:]
        everything += batches
    assert sorted(everything) == [(step, index) for step in range(first, 41) for index in range(4)]


def test_small_tasks_share_a_chunk_whose_planned_size_bounds_its_true_size():
    chunk = next(plan_chunks(Schedule(SMOKE), 0, 1, Position(1, 0)))
    true_size = sum(make_batch(SMOKE, step, index).nbytes for step, index in chunk.batches)
    assert len(chunk.batches) == 32
    assert 0.8 * chunk.nbytes < true_size <= chunk.nbytes
