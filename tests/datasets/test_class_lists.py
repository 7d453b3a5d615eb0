"""The ways in which people and tools list their classes."""

import pytest

from dau_seg.errors import InputError
from dau_seg.io import read_classes


@pytest.mark.parametrize(
    ("text", "values", "has_colours"),
    [
        ("Pixel Value, Class\n0, open sky\n1, road", None, False),
        ("My classes\n\nName;Wert\nroad;9\nopen sky;4", (4, 9), False),
        ("name\nopen sky\nroad", None, False),
        (",name\n0,open sky\n1,road", None, False),
        ("1: open sky\n2: road", (1, 2), False),
        ("open sky=0\nroad=255", (0, 255), False),
        ("id name\n0 open sky\n1 road\n255 void", None, False),
        ("b|g|r|label|note\n3|2|1|open sky|up\n6|5|4|road|down", None, True),
        ('id,colour,class name\n1,"(1, 2, 3)",open sky\n2,"(4, 5, 6)",road', (1, 2), True),
        ("class\thex\nopen sky\t#010203\nroad\t#040506", None, True),
        ("1 2 3 open sky\n4 5 6 road", None, True),
        ("open sky,0,1,2,3\nroad,1,4,5,6", None, True),
    ],
)
def test_class_lists(text, values, has_colours, tmp_path):
    (tmp_path / "classes.csv").write_text(text)
    classes = read_classes(tmp_path / "classes.csv")
    assert (classes.names, classes.values) == (("open sky", "road"), values)
    assert classes.colours == (((1, 2, 3), (4, 5, 6)) if has_colours else None)


@pytest.mark.parametrize("title", ["Pixel Value", "grey level", "id"])
def test_the_title_of_a_lone_column_of_numbers_is_no_class(title, tmp_path):
    (tmp_path / "classes.csv").write_text(f"{title}\n0\n1\n2\n")
    assert read_classes(tmp_path / "classes.csv").names == ("0", "1", "2")


@pytest.mark.parametrize(
    "text",
    [
        "name,value\ndog,2\nsky,0\ncat,1\nbird,",
        "name;id\ndog;2\nsky;0\ncat;1\nbird;n/a",
        "# values\n2 dog\n0 sky\n1 cat\nbird",
        "# values\ndog 2\nsky 0\ncat 1\nbird",
    ],
)
def test_a_row_without_a_value_is_named(text, tmp_path):
    (tmp_path / "classes.txt").write_text(text)
    with pytest.raises(InputError, match="line 5"):
        read_classes(tmp_path / "classes.txt")


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("dog 2  # any breed\nsky 0\ncat 1 // or kitten", ("sky", "cat", "dog")),
        ("sky\nlane # 1\nlane # 2", ("sky", "lane # 1", "lane # 2")),
        ("sky\nclass 1\nclass 2", ("sky", "class 1", "class 2")),
    ],
)
def test_comments_go_and_numbered_names_stay(text, names, tmp_path):
    (tmp_path / "classes.txt").write_text(text)
    assert read_classes(tmp_path / "classes.txt").names == names
