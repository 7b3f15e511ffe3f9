"""Reading a model from text."""

import pytest

import jaxdsge as jd


@pytest.fixture
def read(tmp_path):
    def read(text, name="model.mod", **options):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return jd.read_mod(tmp_path / name, **options)

    return read
