import copy
import pickle

import numpy as np
import pytest
import safetensors.torch
import torch

import gpuproj
from gpuproj import Quantizer
from gpuproj.codes import scan
from gpuproj_kernels.reference.codes import factors
from tests.support import FIXTURES, build, device_for, every_backend, exhaustive, sweep

X = torch.randn(300, 45, generator=torch.Generator().manual_seed(0)) + 0.5
CODES = [("sign", 1), *((code, bits) for code in ("trellis", "scalar") for bits in range(1, 9))]
SOME = [("sign", 1), ("trellis", 2), ("trellis", 7), ("scalar", 3)]
some_codes = pytest.mark.parametrize(("code", "bits"), SOME)


def coder_of(code="trellis", bits=2, variant="rotation", m=45, device="cpu", **options):
    return Quantizer(build(variant, 45, m, device=device), bits, code, **{"center": X} | options)


@every_backend
@pytest.mark.parametrize(("code", "bits"), [c if c in SOME else pytest.param(*c, marks=exhaustive) for c in CODES])
def test_every_backend_writes_and_reads_the_same(backend, code, bits):
    for m in (45, 19, 40):  # on a GPU, the rotation's kernel encodes the first two itself
        coder, x = (
            coder_of(code, bits, m=m, device=device_for(backend), normalize=m == 45),
            X[:7].to(device_for(backend)),
        )
        with gpuproj.backend("torch"):
            expected = coder(x)
            decoded, (scores, _) = coder.decode(expected), coder.search(x[:2], expected, 7)
        with gpuproj.backend(backend):
            codes, size = coder(x), -(-m * bits // 8)
            assert torch.allclose(coder.decode(expected), decoded, atol=1e-5)
            assert torch.allclose(coder.search(x[:2], expected, 7)[0], scores, atol=1e-4)
        assert codes.shape == (7, size + 8 * (code != "sign"))
        assert (codes[:, :size] != expected[:, :size]).any(1).sum() <= 1  # a value may lie on a boundary
        assert code == "sign" or torch.allclose(factors(codes), factors(expected), rtol=1e-3)


@pytest.mark.parametrize(("bits", "scalar", "trellis"), [(1, 0.571, 0.436), (2, 0.133, 0.094), (4, 0.0096, 0.0062)])
def test_the_error_is_what_the_levels_promise(bits, scalar, trellis):
    x = torch.randn(400, 1024)
    for code, expected in (("scalar", scalar), ("trellis", trellis)):
        coder = Quantizer(build("rotation", 1024, 1024), bits, code)
        assert float((coder.decode(coder(x)) - x).square().sum() / x.square().sum()) == pytest.approx(
            expected, rel=0.02
        )


@pytest.mark.parametrize("code", ["trellis", "scalar"])
@pytest.mark.parametrize("m", sweep([96, 48], 48))
def test_inner_products_are_unbiased(code, m):
    x = torch.randn(1, 96)
    query, estimates = x + 0.5 * torch.randn(1, 96), []
    for seed in range(400):
        coder = Quantizer(build("rotation", 96, m, seed), 1, code, center=torch.full((96,), 0.2))
        estimates.append(coder.search(query, coder(x), 1, "ip")[0].item())
    error = np.std(estimates) / 20
    assert abs(np.mean(estimates) - (x @ query.T).item()) < 4 * error < 0.04 * np.mean(estimates)


@some_codes
@pytest.mark.parametrize("metric", ["l2", "ip"])
@pytest.mark.parametrize("queries", [1, 20])
def test_search_is_exact_in_blocks_over_a_memory_map(code, bits, metric, queries, tmp_path, monkeypatch):
    monkeypatch.setattr(scan, "BLOCK_BYTES", 150)
    coder, q = coder_of(code, bits), torch.randn(queries, 45)
    np.save(tmp_path / "codes.npy", codes := coder(X))
    rows = coder.decode(codes)
    if code == "sign":
        assert np.array_equal(codes, np.packbits(coder.layer(X - coder.center).numpy() > 0, axis=1))
        expected = torch.tensor(np.bitwise_count(coder(q)[:, None].numpy() ^ codes.numpy()).sum(2, dtype="f4"))
    elif metric == "ip":
        expected = q @ rows.T
    else:
        norms = (X - coder.center).square().sum(1) - (rows - coder.center).square().sum(1)
        expected = torch.cdist(q, rows).square() + norms
    scores, indices = coder.search(q, np.load(tmp_path / "codes.npy", "r"), 10, metric)
    assert torch.allclose(scores, expected.topk(10, largest=metric == "ip" and code != "sign").values, atol=1e-3)
    assert torch.allclose(scores, expected.gather(1, indices), atol=1e-3)


@pytest.mark.parametrize(("code", "bits"), CODES)
def test_every_number_of_queries_gets_the_same_scores(code, bits):
    x = torch.randn(9, 601) + 0.5  # wide enough for several steps of every kernel, and ragged
    coder = Quantizer(build("rotation", 601, 601), bits, code, x.mean(0))
    codes = coder(x)
    with gpuproj.backend("torch"):
        expected = coder.search(x, codes, 9)[0]
    for count in (1, 3, 9):
        assert torch.allclose(coder.search(x[:count], codes, 9)[0], expected[:count], atol=2e-3)


@pytest.mark.parametrize("bits", range(1, 9))
def test_faiss_reads_scalar_records(bits):
    faiss = pytest.importorskip("faiss")
    coder, queries = coder_of("scalar", bits), torch.randn(20, 45)
    index = faiss.IndexEDEN(45, faiss.METRIC_L2, bits)
    index.train(np.zeros((2, 45), "f4"))
    index.add_sa_codes(coder(X).numpy())
    found = index.search(coder.layer(queries - coder.center).numpy(), 5)[1]
    assert np.array_equal(found, coder.search(queries, coder(X), 5)[1])


@every_backend
@pytest.mark.parametrize(
    ("code", "variant"), [("trellis", "rotation"), ("scalar", "rotation"), ("scalar", "ksparse-few")]
)
def test_odd_rows(backend, code, variant):
    coder = coder_of(code, 4, variant, center=None, device=device_for(backend))
    x = X[:1] * torch.tensor([1, 0, 1e30, 1e-30, 1, 1])[:, None]
    unread = int(coder.layer.to_dense().abs().sum(0).argmin())
    x[4, unread], x[5, unread] = torch.nan, torch.inf
    with gpuproj.backend(backend):
        codes = coder(x.to(coder.layer.device))
        rows, (_, found) = coder.decode(codes).cpu(), coder.search(coder.center + 1, codes, 6, "ip")
    assert not rows[1].any()
    assert torch.allclose(torch.stack([rows[2] / 1e30, rows[3] * 1e30]), rows[0], atol=1e-3)
    assert rows[4:].isnan().all()
    assert sorted(found.tolist()) == [-1, -1, 0, 1, 2, 3]


def test_shapes_dtypes_layouts_and_the_centre(monkeypatch):
    monkeypatch.setattr("gpuproj_kernels.cpu.BLOCK_VALUES", 45 * 7)
    coder, x = Quantizer(build("rotation", 45, 45, seed=77), center=X), X.bfloat16().float()
    expected = coder(x)
    for same in (x.bfloat16(), x.double(), x.to_sparse(), x.T.contiguous().T, x.clone().requires_grad_()):
        assert torch.equal(coder(same)[:, :-8], expected[:, :-8])
        assert torch.allclose(factors(coder(same)), factors(expected))
    assert torch.equal(coder(x.view(3, 100, 45).transpose(0, 1)), expected.view(3, 100, -1).transpose(0, 1))
    with torch.autocast("cpu"):
        assert torch.equal(coder(x[0]), expected[0])
    assert torch.equal(coder.decode(coder(coder.center)), coder.center)
    assert coder.decode(coder(x[:0])).shape == (0, 45)
    assert coder.search(x[:0], expected)[0].shape == (0, 10)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: coder_of(bits=9), "between 1 and 8"),
        (lambda: coder_of("sign", 2), "between 1 and 1"),
        (lambda: coder_of("pq"), "unknown code"),
        (lambda: coder_of(center=X[:, :2]), "shape"),
        (lambda: coder_of(center=X[0] / 0), "infinity"),
        (lambda: coder_of("sign", 1)(X / 0), "row 0 holds NaN"),
        (lambda: coder_of().search(X, coder_of(bits=3)(X)), "20 bytes wide"),
        (lambda: coder_of().search(X / 0, coder_of()(X)), "queries hold NaN"),
        (lambda: coder_of().search(X, coder_of()(X), metric="dot"), "unknown metric"),
        (lambda: coder_of().load_state_dict(coder_of("scalar").state_dict()), "code, bits"),
    ],
)
def test_mistakes(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()


def test_a_quantizer_is_kept_whole(tmp_path):
    coder, fresh = coder_of(normalize=True), Quantizer(build("rotation", 45, 45, seed=9), normalize=True)
    gpuproj.save(coder, tmp_path / "coder")
    fresh.load_state_dict(coder.state_dict())
    for other in (
        fresh,
        gpuproj.load(tmp_path / "coder"),
        pickle.loads(pickle.dumps(coder)),
        copy.deepcopy(coder).half(),
    ):
        assert torch.equal(other(X), coder(X))


@pytest.mark.parametrize(("code", "bits"), CODES)
def test_stored_codes_keep_their_meaning(code, bits):
    stored = safetensors.torch.load_file(FIXTURES / "codes-1" / "records.safetensors")
    coder = gpuproj.load(FIXTURES / "codes-1" / "quantizer.safetensors")
    coder = coder if (code, bits) == ("trellis", 2) else Quantizer(coder.layer, bits, code, coder.center)
    assert torch.allclose(coder.decode(stored[f"{code} {bits}"]), stored[f"{code} {bits} decoded"], atol=1e-5)
    assert np.array_equal(coder.codebook.levels, stored[f"{code} {bits} levels"])
