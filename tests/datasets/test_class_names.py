"""A class's name stays as it is written, through lists and configs."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from mmengine.config import Config

from dau_seg.checkpoints import config_text
from dau_seg.io import Classes, class_list_text, read_classes

ODD = "crack (1)", 'pipe 5"', "#facade", "{{ x }}", "grade [2]", "(other) car"
NAMES = st.lists(
    st.sampled_from(ODD) | st.text("a1 ,;\"'#(){}$\\\n", min_size=1), min_size=2, unique=True
).map(lambda names: tuple(names[:9]))


@given(names=NAMES)
def test_a_list_that_we_write_is_read_back(names, tmp_path_factory):
    path = tmp_path_factory.getbasetemp() / "written.txt"
    path.write_text(class_list_text(names, Classes(names).palette))
    assert read_classes(path).names == names


@given(names=NAMES)
def test_a_config_that_we_write_is_read_back(names, tmp_path_factory):
    names += ("{{ fileDirname }}", "{{$HOME:x}}", "{{{_base_.x}}}")
    path = tmp_path_factory.getbasetemp() / "written.py"
    path.write_text(config_text(Config(dict(data=dict(names=names)), format_python_code=False)))
    assert Config.fromfile(path).data.names == names


@pytest.mark.parametrize(
    ("header", "line"),
    [
        ("", "{name}"),
        ("", "{name} {label}"),
        ("", "{name} {label} 20 30"),
        ("", "{name} #0{label}1020"),
        ("id;class name\n", "{label};{name}"),
        ("colour\tname\n", "#0{label}1020\t{name}"),
    ],
)
def test_marks_in_a_users_list_stay(header, line, tmp_path):
    names = "background", *ODD
    lines = (line.format(name=name, label=label) for label, name in enumerate(names))
    (tmp_path / "classes.txt").write_text(header + "\n".join(lines))
    assert read_classes(tmp_path / "classes.txt").names == names
