import inspect
import pickle
import re

import joblib
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.base import clone
from sklearn.datasets import make_blobs
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

import gpuproj
import gpuproj.sklearn
from gpuproj.sklearn import RandomProjection
from tests.support import exhaustive, python

X = np.random.default_rng(0).normal(size=(20, 40))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "estimator", [RandomProjection(), *(RandomProjection(2, method=method) for method in gpuproj.METHODS)], ids=repr
)
def test_scikit_learns_own_checks(estimator):
    assert {result["status"] for result in estimator_checks.check_estimator(estimator)} <= {"passed", "skipped"}
    for name in ("check_set_output_transform_pandas", "check_transformer_get_feature_names_out_pandas"):
        getattr(estimator_checks, name)("RandomProjection", estimator)


@pytest.mark.parametrize("method", gpuproj.METHODS)
def test_every_container_gives_the_layers_product(method):
    fitted = RandomProjection(8, method=method, random_state=3).fit(X)
    assert np.allclose(fitted.components_, gpuproj.make(method, 40, 8, seed=3).to_dense())
    frozen = X.copy()
    frozen.flags.writeable = False
    for estimator in (fitted, clone(fitted).fit(X), pickle.loads(pickle.dumps(fitted))):
        for data in (
            frozen,
            X[::-1].copy()[::-1],
            X.astype(">f8"),
            X.tolist(),
            pd.DataFrame(X),
            scipy.sparse.csr_matrix(X),
            scipy.sparse.coo_array(X),
        ):
            assert np.allclose(estimator.transform(data), X @ fitted.components_.T, atol=1e-12)
    y = fitted.transform(X)
    assert np.allclose(fitted.inverse_transform(y), y @ np.linalg.pinv(fitted.components_).T)


def test_a_pipeline_with_named_columns():
    x, labels = make_blobs(200, 100, random_state=0)
    frame = pd.DataFrame(x, index=range(5, 205)).add_prefix("f")
    pipeline = make_pipeline(RandomProjection(3, method="ksparse", k=50, random_state=0), KNeighborsClassifier())
    assert pipeline.set_output(transform="pandas").fit(frame, labels).score(frame, labels) > 0.95
    projected = pipeline[0].transform(frame)
    assert list(projected.columns) == ["randomprojection0", "randomprojection1", "randomprojection2"]
    assert projected.index.equals(frame.index)


def test_auto():
    assert RandomProjection(eps=0.5).fit(np.zeros((50, 500))).n_components_ == gpuproj.theory.min_dim(50, 0.5, 0.05)
    with pytest.raises(ValueError, match=r"7895.*768 features\. eps=0\.34 gives .*plan"):
        RandomProjection().fit(scipy.sparse.csr_array((10_000, 768)))
    assert RandomProjection(eps=0.34).fit(scipy.sparse.csr_array((10_000, 768))).n_components_ < 768


STAND_INS = [gpuproj.sklearn.GaussianRandomProjection, gpuproj.sklearn.SparseRandomProjection]


@pytest.mark.parametrize("kind", [*STAND_INS, gpuproj.sklearn.RandomProjection])
def test_equal_fitted_transformers_hash_alike(kind):
    x = np.random.default_rng(0).normal(size=(5, 300))
    first, second, other = (kind(8, random_state=seed).fit(x) for seed in (0, 0, 1))
    assert joblib.hash(first) == joblib.hash(second) != joblib.hash(other)
    assert np.array_equal(pickle.loads(pickle.dumps(first)).transform(x), first.transform(x))


@pytest.mark.parametrize("density", ["auto", 0.3, 1.0])
def test_the_sparse_stand_ins_components_are_its_layers(density):
    x = scipy.sparse.random_array((20, 400), density=0.1, format="csr", random_state=0)
    fitted = STAND_INS[1](8, density=density, dense_output=True, random_state=0).fit(x)
    assert scipy.sparse.issparse(fitted.components_) == (density != 1)
    assert np.allclose(fitted.transform(x), x.toarray() @ fitted.components_.T)


@exhaustive
def test_scikit_learns_own_tests_pass_with_only_the_import_changed(tmp_path):
    import sklearn.tests.test_random_projection as theirs

    source = inspect.getsource(theirs).replace("from sklearn.random_projection import", "from gpuproj.sklearn import")
    fixture = "\n@pytest.fixture\ndef global_random_seed():\n    return 42\n"
    (tmp_path / "test_theirs.py").write_text(source + fixture)
    report = python("-m", "pytest", "-q", "-p", "no:cacheprovider", cwd=tmp_path, check=False).stdout.splitlines()[-1]
    counts = {word: int(count) for count, word in re.findall(r"(\d+) (passed|failed|error)", report)}
    assert counts["passed"] >= max(200, 0.95 * sum(counts.values())), report
