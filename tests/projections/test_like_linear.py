"""Places where ``nn.Linear`` works, or fails clearly."""

import pytest
import torch

import gpuproj
from tests.support import build, python


def test_jagged_input():
    layer, rows = build("rotation"), [torch.randn(2, 45), torch.randn(5, 45)]
    y = layer(torch.nested.nested_tensor(rows, layout=torch.jagged))
    torch.testing.assert_close(list(y.unbind()), list(map(layer, rows)))


def test_dtype_is_taken_and_never_touches_the_matrix():
    assert torch.equal(build("gaussian", dtype=torch.bfloat16).to_dense(), build("gaussian").to_dense())


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_script_says_what_to_use():
    with pytest.raises(Exception, match=r"torch\.export"):
        torch.jit.script(torch.nn.Sequential(build("phd")))


def test_sparse_and_missing_gradients():
    sketch, grad = gpuproj.GradientSketch({"a": (5, 3), "b": (4,)}, 8, seed=0), torch.randn(2, 5, 3).relu()
    torch.testing.assert_close(sketch({"a": grad.to_sparse(2), "b": None}), sketch({"a": grad}))


def test_a_sentence_transformer_is_saved_with_its_projection(tmp_path):
    library, transformers = pytest.importorskip("sentence_transformers"), pytest.importorskip("transformers")
    from gpuproj.sentence_transformers import ProjectEmbeddings

    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "red", "fox"]
    config = transformers.BertConfig(
        vocab_size=len(words), hidden_size=16, num_hidden_layers=1, num_attention_heads=2, intermediate_size=16
    )
    transformers.BertModel(config).save_pretrained(tmp_path / "bert")
    (tmp_path / "bert/vocab.txt").write_text("\n".join(words))
    model, layer = library.SentenceTransformer(str(tmp_path / "bert"), device="cpu"), build("rotation", 16, 4)
    expected = layer(model.encode(["red fox"], convert_to_tensor=True))
    model.append(ProjectEmbeddings(layer))
    torch.testing.assert_close(model.encode(["red fox"], convert_to_tensor=True), expected)
    model.save(str(tmp_path / "saved"))
    code = "from sentence_transformers import SentenceTransformer as S; "
    code += "print(*S('saved', device='cpu', trust_remote_code=True).encode('red fox'))"
    loaded = python("-c", code, cwd=tmp_path).stdout.split()
    assert list(map(float, loaded)) == pytest.approx(expected[0].tolist(), abs=1e-5)
