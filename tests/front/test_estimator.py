import pickle
import pickletools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits, make_blobs
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import RidgeClassifier
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from torchkmu import KMeansU
from torchkmu._front import estimator

X, Y = make_blobs(300, 4, centers=5, random_state=0)
LINE = np.array([[0.0], [2.0], [10.0], [14.0]])

# scikit-learn excuses its own KMeans from these two.
EXCUSED = {
    f"check_sample_weight_equivalence_on_{kind}_data": "a weight draws other seeds than a repeat"
    for kind in ("dense", "sparse")
}


@pytest.mark.filterwarnings("ignore:.*distinct:UserWarning")
@parametrize_with_checks([KMeansU()], expected_failed_checks=lambda _: EXCUSED)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_it_has_the_arguments_defaults_and_attributes_of_kmeans():
    ours, theirs = KMeansU(), KMeans()
    assert theirs.get_params().items() <= ours.get_params().items()
    ours.fit(X), theirs.fit(X)
    for name in (name for name in vars(theirs) if name.endswith("_")):
        expected, found = np.asarray(getattr(theirs, name)), np.asarray(getattr(ours, name))
        assert (found.shape, found.dtype) == (expected.shape, expected.dtype)


def test_a_case_worked_out_on_paper():
    model = KMeansU(2, random_state=0).fit(LINE, sample_weight=[1, 1, 3, 1])
    order = model.cluster_centers_[:, 0].argsort()
    assert model.cluster_centers_[order, 0] == pytest.approx([1, 11])
    assert model.labels_.tolist() == order.repeat(2).tolist()
    assert model.inertia_ == pytest.approx(1 + 1 + 3 + 9)
    assert model.transform([[4.0]])[0, order] == pytest.approx([3, 7])
    assert model.score(LINE) == pytest.approx(-12)
    assert model.score(LINE, sample_weight=2) == pytest.approx(-24)


def test_inertia_is_below_that_of_kmeans(device):
    digits = load_digits().data
    ours = KMeansU(100, random_state=0, device=str(device)).fit(digits)
    assert ours.inertia_ < 0.99 * KMeans(100, random_state=0).fit(digits).inertia_


@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_matrix, scipy.sparse.coo_array])
def test_sparse_and_chunked_rows_give_the_dense_answers(convert, monkeypatch):
    dense = KMeansU(5, random_state=0).fit(X)
    monkeypatch.setattr(estimator, "CHUNK_VALUES", 500)
    model = KMeansU(5, random_state=0).fit(convert(X))
    np.testing.assert_array_equal(model.predict(convert(X)), dense.labels_)
    np.testing.assert_allclose(model.transform(convert(X)), dense.transform(X))
    assert model.score(convert(X)) == pytest.approx(-dense.inertia_)


def test_a_huge_sparse_matrix_is_refused_with_its_size():
    with pytest.raises(ValueError, match=r"74\.5 GiB.*TruncatedSVD"):
        KMeansU().fit(scipy.sparse.eye(100_000))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32])
def test_tensors_with_a_graph_are_read(dtype, device):
    rows = torch.tensor(LINE, dtype=dtype, device=device, requires_grad=True)
    model = KMeansU(2, random_state=0).fit(rows, sample_weight=torch.ones(4, device=device))
    assert model.cluster_centers_.dtype == np.float32
    assert model.score(rows) == pytest.approx(-10)


def test_distances_hold_far_from_the_origin():
    model = KMeansU(2, random_state=0).fit(LINE + 1e9)
    assert model.transform(LINE + 1e9).min(1) == pytest.approx([1, 1, 2, 2])


def test_a_callable_init_is_asked_for_each_run_and_the_best_run_wins():
    def init(X, n_clusters, random_state):
        calls.append(X.shape)
        return X[random_state.choice(len(X), n_clusters, replace=False)]

    calls, options = [], {"init": init, "effort": "fast"}
    best = KMeansU(30, n_init=3, random_state=0, **options).fit(X)
    assert calls == [X.shape] * 3
    state = np.random.RandomState(0)
    singles = [KMeansU(30, random_state=state, **options).fit(X).inertia_ for _ in range(3)]
    assert len(set(singles)) == 3
    assert best.inertia_ == min(singles)


def test_given_centers_keep_their_order_and_are_fitted_once():
    with pytest.warns(RuntimeWarning, match="one fit"):
        model = KMeansU(2, init=[[13], [0]], n_init=5, random_state=0).fit(LINE)
    assert model.cluster_centers_[:, 0] == pytest.approx([12, 1])


def test_a_seed_repeats_the_fit_and_leaves_global_state_alone():
    numpy_state, torch_state = pickle.dumps(np.random.get_state()), torch.get_rng_state()
    first, second = (KMeansU(20, random_state=7).fit(X) for _ in range(2))
    np.testing.assert_array_equal(first.cluster_centers_, second.cluster_centers_)
    assert pickle.dumps(np.random.get_state()) == numpy_state
    assert torch.equal(torch.get_rng_state(), torch_state)


def test_max_iter_bounds_the_rounds():
    assert KMeansU(30, effort="best", random_state=0).fit(X).n_iter_ > 2
    assert KMeansU(30, effort="best", max_iter=2, random_state=0).fit(X).n_iter_ == 2


def test_data_frames_keep_their_names_and_index():
    frame = pd.DataFrame(X, columns=list("abcd"), index=range(100, 400))
    model = KMeansU(2, random_state=0).set_output(transform="pandas")
    distances = model.fit_transform(frame)
    assert distances.columns.tolist() == ["kmeansu0", "kmeansu1"]
    assert distances.index.equals(frame.index)
    with pytest.raises(ValueError, match="feature names"):
        model.predict(frame[list("dcba")])


def test_grid_search_over_a_pipeline_finds_enough_clusters():
    pipeline = make_pipeline(KMeansU(random_state=0), RidgeClassifier())
    search = GridSearchCV(pipeline, {"kmeansu__n_clusters": [1, 5]}, cv=2, error_score="raise")
    assert search.fit(X, Y).best_params_ == {"kmeansu__n_clusters": 5}


def test_a_pickle_names_no_private_module_and_no_tensor():
    model = KMeansU(5, random_state=0).fit(X)
    data = pickle.dumps(model)
    words = {word for _, word, _ in pickletools.genops(data) if isinstance(word, str)}
    assert {word for word in words if "torch" in word} == {"torchkmu"}
    np.testing.assert_array_equal(pickle.loads(data).predict(X), model.labels_)


@pytest.mark.skipif(
    np.lib.NumpyVersion(np.__version__) < "2.0.0", reason="NumPy 2 wrote its arrays"
)
def test_a_pickle_of_the_first_release_opens():
    model = pickle.loads((Path(__file__).parent / "data" / "kmeansu-0.1.0.pickle").read_bytes())
    assert model.predict(LINE).tolist() == [0, 0, 1, 1]
    assert model.score(LINE) == pytest.approx(-10)
    assert model.set_params(n_clusters=1, init="random").fit(LINE).inertia_ == pytest.approx(131)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"n_clusters": 0}, "n_clusters"),
        ({"n_clusters": 2.5}, "n_clusters"),
        ({"n_clusters": 301}, "n_samples=300"),
        ({"n_init": "many"}, "n_init"),
        ({"max_iter": 0}, "max_iter"),
        ({"init": "nearest"}, "nearest"),
        ({"init": X[:3]}, "init"),
        ({"effort": "utmost"}, "utmost"),
    ],
)
def test_a_bad_argument_is_named_and_leaves_the_model_unfitted(options, words):
    model = KMeansU(**options)
    with pytest.raises((TypeError, ValueError), match=words):
        model.fit(X)
    with pytest.raises(NotFittedError):
        model.predict(X)
