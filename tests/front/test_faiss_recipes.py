"""The recipes are run from the manual itself, and the indexes that they build are checked."""

import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

PAGE = Path(__file__).parents[2] / "docs" / "migrating.md"


@pytest.fixture(scope="module")
def page():
    names = {}
    for block in re.findall(r"```python\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL):
        exec(block, names)
    return SimpleNamespace(**names)


def errors(rows, restored):
    """Equal for two encodings that differ only in how they break ties."""
    return np.square(rows - np.asarray(restored)).sum(1)


def test_the_ivf_lists_are_our_clusters(page):
    sizes = [page.ivf.invlists.list_size(i) for i in range(page.lists)]
    assert sizes == page.result.counts.tolist()
    assert page.neighbors[:, 0].tolist() == [0, 1, 2, 3, 4]


def test_the_cosine_index_finds_each_row_at_similarity_one(page):
    similarity, found = page.cosine_ivf.search(page.unit[:50], 1)
    assert found[:, 0].tolist() == list(range(50))
    np.testing.assert_allclose(similarity, 1, rtol=1e-5)


def test_faiss_encodes_with_our_product_quantizer_as_we_do(page):
    ours = page.product.decode(page.product.encode(page.X))
    theirs = page.pq.reconstruct_n(0, len(page.X))
    np.testing.assert_allclose(errors(page.X, theirs), errors(page.X, ours), rtol=1e-4)


def test_ivfpq_measures_distances_to_our_two_level_codes(page):
    expected = errors(page.residuals, page.fine.decode(page.fine.encode(page.residuals)))[:50]
    distances, found = page.ivfpq.search(page.X[:50], 20)
    np.testing.assert_allclose(distances[found == np.arange(50)[:, None]], expected, rtol=1e-3)
