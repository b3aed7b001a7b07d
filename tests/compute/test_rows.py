from dataclasses import replace

import pytest
import torch

from tests.oracle import randn, rows_of

N = 5000
ROWS = rows_of(randn(N, 3), room=1 << 17)
UNIT = torch.nn.functional.normalize(ROWS.data)
SWAPPED = torch.cat([ROWS.index[:7], torch.tensor([8, 7]), ROWS.index[9:]])

# The rows, an index, and whether it can be read in place.
READS = {
    "all": (ROWS, ROWS.index, True),
    "a run": (ROWS, ROWS.span(100, 4000), True),
    "a batch": (batch := rows_of(randn(2, N, 3), room=1 << 17), batch.span(0, N), True),
    "a run of each problem": (batch, batch.span(0, 4000), False),
    "with gaps": (ROWS, ROWS.index[::2], False),
    "out of order": (ROWS, SWAPPED, False),
    "a sample": (ROWS.subset(ROWS.span(0, N, 2), torch.ones(N // 2)), ROWS.index[: N // 2], False),
    "unit rows": (replace(ROWS, spherical=True), ROWS.index, False),
    "born so": (replace(ROWS, data=UNIT, spherical=True, born_unit=True), ROWS.index, True),
    "other units": (replace(ROWS, gain=2.0), ROWS.index, False),
    "another type": (replace(ROWS, data=ROWS.data.half()), ROWS.index, False),
    "transposed": (replace(ROWS, data=randn(3, N).T), ROWS.index, False),
}


@pytest.mark.parametrize(("rows", "index", "in_place"), READS.values(), ids=READS)
def test_views_are_the_rows_as_read_and_are_copied_only_if_need_be(rows, index, in_place):
    views = [x for _, x in rows.views(index)]
    assert len(views) > 1
    assert torch.equal(torch.cat(views, -2), rows.read(index))
    homes = {x.untyped_storage().data_ptr() for x in views}
    assert (homes == {rows.data.untyped_storage().data_ptr()}) == in_place


@pytest.mark.parametrize("length", [2, 3, 50, 64, 127, 197, 257])
@pytest.mark.parametrize("sequences", [233, 256, 768])
def test_a_glance_at_sequences_sees_no_position_much_more_than_its_share(sequences, length):
    (index,) = rows_of(torch.zeros(sequences * length, 1)).glance()
    assert index.diff().min() > 0
    assert (index % length).bincount().max() / len(index) < 1 / length + 0.1


@pytest.mark.parametrize("name", ["all", "a sample", "unit rows", "other units", "another type"])
def test_each_problem_of_a_repeat_reads_as_the_rows_do(name):
    rows, _, _ = READS[name]
    batch = rows.repeated(3)
    assert (batch.problems, batch.n, batch.total) == (3, rows.n, rows.total)
    torch.testing.assert_close(
        batch.read(batch.span(0, N)), rows.read(rows.index).expand(3, -1, -1)
    )
