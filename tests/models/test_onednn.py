import pytest
import torch
from torch.nn import functional as F

from dau_seg.models import _onednn, onednn_products

pytestmark = pytest.mark.skipif(
    not hasattr(torch.ops.mkldnn, "_linear_pointwise"), reason="needs torch with oneDNN"
)


@pytest.fixture
def products(monkeypatch):
    """The shapes that went through oneDNN, which is taken on any CPU."""
    seen, product = [], _onednn._product
    monkeypatch.setattr(_onednn, "is_onednn_faster", lambda: True)
    monkeypatch.setattr(_onednn, "_product", lambda x, *r: seen.append(x.shape) or product(x, *r))
    torch.manual_seed(0)
    return seen


@torch.no_grad()
def test_linear_layers_give_what_float64_gives(products):
    x, weight, bias = torch.randn(2, 12, 9).mT, torch.randn(12, 5).T, torch.randn(5)
    with onednn_products():
        actual = F.linear(x, weight, bias=bias)
    expected = x.double() @ weight.double().T + bias
    torch.testing.assert_close(actual, expected.float(), rtol=1e-4, atol=1e-4)
    assert products == [x.shape]


@pytest.mark.parametrize("scale", [None, 0.5])
@torch.no_grad()
def test_attention_gives_what_float64_gives_in_bounded_pieces(scale, products, monkeypatch):
    monkeypatch.setattr(_onednn, "_SCORES_AT_ONCE", 300 * 16)
    query, key, value = (torch.randn(2, n, 3, 8).transpose(1, 2) for n in (21, 300, 300))
    with onednn_products():
        actual = F.scaled_dot_product_attention(query, key, value, scale=scale)
    shares = (query.double() @ key.double().mT * (scale or 8**-0.5)).softmax(-1)
    torch.testing.assert_close(actual, (shares @ value.double()).float(), rtol=1e-4, atol=1e-4)
    assert max(shape[0] for shape in products) == 16


def test_masks_and_gradients_are_left_to_torch(products):
    x, layer = torch.randn(1, 2, 300, 8), torch.nn.Linear(8, 8)
    with onednn_products():
        assert layer(x).requires_grad
    with torch.no_grad(), onednn_products():
        F.scaled_dot_product_attention(x, x, x, is_causal=True)
        F.scaled_dot_product_attention(x, x, x, torch.ones(300, 300, dtype=torch.bool))
    assert not products
