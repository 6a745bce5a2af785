import pytest

import sysid


def test_half_a_character_is_an_error_and_a_whole_one_is_text(tmp_path):
    path = tmp_path / "log.json"
    path.write_text(r'[{"\ud83d\ude00": 1}, {"\ud83d\ude00": 2}, {"\ud83d\ude00": 3}]')
    assert sysid.read_log(path, states=["😀"]).states.ravel().tolist() == [1, 2, 3]
    path.write_text(r'[{"x": "\ud800"}, {"x": 2}, {"x": 3}]')
    with pytest.raises(sysid.InputError, match="not a number"):
        sysid.read_log(path, states=["x"])
