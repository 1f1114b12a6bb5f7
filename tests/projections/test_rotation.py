import pytest
import torch

import gpuproj
from tests.support import assert_close, assert_projects, device_for, every_backend


@pytest.mark.parametrize("d", [1, 2, 3, 5, 12, 15, 16, 17, 31, 33, 255, 257, 768, 3584])
def test_rows_are_orthogonal(d):
    for m in {d, (d + 1) // 2}:
        layer, y = gpuproj.make("rotation", d, m, seed=d), torch.randn(20, m, dtype=torch.float64)
        assert_close(layer(layer.adjoint(y)), y * d / m)
        assert_close(layer.inverse(y), layer.adjoint(y) * m / d)


@every_backend
@pytest.mark.parametrize("d", [3, 12, 16, 17, 31, 300, 512, 513])
def test_backends_agree_at_every_kind_of_width(d, backend):
    layer = gpuproj.make("rotation", d, d, seed=0, device=device_for(backend))
    x = torch.randn(3, d, device=layer.device)
    with gpuproj.backend(backend):
        assert_projects(layer, x)
        assert_close(layer.adjoint(layer(x)), x.double())


@pytest.mark.parametrize("d", [255, 256, 257, 384, 511])
def test_spikes_are_mixed_as_by_a_uniformly_random_rotation(d):
    """Sampling m coordinates has a variance that follows from the fourth moment of the rotated vector alone."""
    units, head = torch.eye(d), 1 << d.bit_length() - 1
    x = torch.stack(
        [
            units[0],
            units[-1],
            units[0] + units[1],
            units[0] + units[-1],
            units[head - 1] + units[head % d],
            units[-8:].sum(0),
            units.sum(0),
        ]
    )
    x /= x.norm(dim=1, keepdim=True)
    fourth = torch.stack([gpuproj.make("rotation", d, d, seed=seed)(x).pow(4).sum(1) for seed in range(400)]).mean(0)
    variance, uniform = d * fourth - 1, 3 * d / (d + 2) - 1
    assert ((variance / uniform - 1).abs() < 0.05).all()


def test_half_the_width_has_half_of_gaussians_variance():
    x = torch.randn(3, 768)
    rotation, gaussian = (
        gpuproj.make(method, 768, 384, device="meta").variance(x) for method in ("rotation", "gaussian")
    )
    assert torch.allclose(rotation / gaussian, torch.tensor(384 / 770).double())
    assert "approximation" in gpuproj.RotationProjection.variance.__doc__
