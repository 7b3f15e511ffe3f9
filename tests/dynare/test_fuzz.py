"""Whatever the text, the reader returns a model or raises `ModelError`."""

import contextlib
import re
import warnings
from pathlib import Path

import pytest
from hypothesis import given, settings, strategies as st

import jaxdsge as jd

MATLAB = """
@#define names = ["a", "b"]
@#for (n, i) in names*(1:2) when i < 2
v@{n} = [1 2; 3 @{i^2}]';
@#endfor
for i = 1:2
  va(i, :) = sum(vb(:, i))*ones(1, 2);
  if va(1) > 0, set_param_value('rho', 1/va(i)); else disp('no'), end
end
"""
TEXTS = [path.read_text() for path in sorted((Path(__file__).parent / "files").glob("*.mod"))]
TEXTS.append(TEXTS[0].replace("model;", MATLAB + "model;", 1))
TOKENS = [re.findall(r"\w+|\s+|.", text) for text in TEXTS]
WORDS = sorted({token for tokens in TOKENS for token in tokens} | {"1e999", "nan", "0", "é", "|"})


@pytest.fixture(scope="module")
def survives(tmp_path_factory):
    path = tmp_path_factory.mktemp("fuzz") / "model.mod"

    def survives(data):
        path.write_bytes(data)
        with warnings.catch_warnings(), contextlib.suppress(jd.ModelError):
            warnings.simplefilter("ignore", jd.SolveWarning)
            assert isinstance(jd.read_mod(path), jd.Model)

    return survives


@settings(max_examples=250)
@given(st.sampled_from(TOKENS), st.randoms(use_true_random=True))
def test_edited_files(survives, tokens, random):
    tokens = list(tokens)
    for _ in range(random.randint(1, 3)):
        at = random.randrange(len(tokens))
        tokens[at : at + random.randint(0, 2)] = random.choices(WORDS, k=random.randint(0, 2))
    survives("".join(tokens).encode())


@settings(max_examples=100)
@given(st.binary(max_size=40) | st.lists(st.sampled_from(WORDS)).map(lambda x: "".join(x).encode()))
def test_noise(survives, data):
    survives(data)
