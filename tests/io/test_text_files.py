"""Pair lists, matrices and YAML, as people save them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from eloftr_jax import InputError
from eloftr_jax.io.lists import read_pairs, read_points
from eloftr_jax.io.settings import read_settings
from eloftr_jax.io.tables import read_matrix
from eloftr_jax.projects.bundled.training import TrainConfig
from eloftr_jax.sfm.cameras import read_calibrations

ENCODINGS = st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"])
LINE_ENDS = st.sampled_from(["\n", "\r\n", "\r", " \n\n", "  # a remark\n", "\n# it's a \"remark\n"])
GAPS = st.sampled_from([" ", "\t", "   ", ",", ", ", ";", "\xa0"])


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("text") / "file.txt"


@given(encoding=ENCODINGS, end=LINE_ENDS, gap=GAPS)
def test_pair_lists(path, encoding, end, gap):
    path.write_bytes(f'café.jpg{gap}sub\\it\'s#2.png{end}"my photo.jpg"{gap}./b.jpg{end}'.encode(encoding))
    assert read_pairs(path) == [("café.jpg", "sub/it's#2.png"), ("my photo.jpg", "b.jpg")]


@given(encoding=ENCODINGS, end=LINE_ENDS, gap=GAPS)
def test_matrices(path, encoding, end, gap):
    path.write_bytes(f"1e-3{gap}+2{end} \u22123.5{gap}.5E1".encode(encoding))
    np.testing.assert_array_equal(read_matrix(path, (2, 2)), [[0.001, 2], [-3.5, 5]])


@given(encoding=ENCODINGS, end=LINE_ENDS, indent=st.sampled_from(["  ", "\t", "    "]))
def test_yaml(path, encoding, end, indent):
    path.write_bytes(f"steps: 1e3{end}optimizer:{end}{indent}learning_rate: 1e-3{end}".encode(encoding))
    config = read_settings(TrainConfig, path, ["data.size=[64,96]", "optimizer.clip=5e-1", "remat=true"])
    assert (config.steps, config.optimizer.learning_rate, config.optimizer.clip) == (1000, 0.001, 0.5)
    assert (config.data.size, config.remat) == ((64, 96), True)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"1 2\n3 x\n", "line 2: 'x' is not a number"),
        (b"1,5 2,5\n3 4\n", "decimals with a point"),
        (b"1 2\n3\n", "found 3 numbers"),
        (b"1 2\n3 nan\n", "not a finite"),
        (b"1\0 \x002\0", "not text"),
        (b"# nothing\n", "no entries"),
    ],
)
def test_bad_matrices_name_the_cause(path, data, message):
    path.write_bytes(data)
    with pytest.raises(InputError, match=rf"file\.txt.*{message}"):
        read_matrix(path, (2, 2))


def test_a_name_with_spaces_is_not_guessed(path):
    path.write_text("my photo.jpg b.jpg\n")
    with pytest.raises(InputError, match=r"line 1: .*quotes"):
        read_pairs(path)


@pytest.mark.parametrize(
    ("text", "overrides", "message"),
    [
        ("batchsize: 2", [], "unknown key batchsize; did you mean batch_size"),
        ("seed: 1", ["learning_rate=1"], "did you mean optimizer.learning_rate"),
        ("seed: 1", ["model.widht=3"], "did you mean model.widths"),
        ("seed: 1", ["batch_size=many"], "batch_size: .*integer.*'many'"),
        ("seed: 1", ["data.size=[100,100]"], "multiples of 32"),
        ("seed: 1", ["steps"], "expected key=value"),
        ("seed: [1\nsteps: 2", [], "line 2: not valid YAML"),
        ("seed: 1\nseed: 2", [], "line 2: .*seed is given twice"),
        ("seed: 2024-13-45", [], "seed: .*integer"),
        ("seed: !!timestamp 2024-13-45", [], "seed: .*integer"),
        ("seed: " + "[" * 5000, [], "nests too deeply"),
        ("seed: &a [*a]", [], "nests too deeply"),
        (
            "a0: &a0 [1, 1]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}, *a{n}]\n" for n in range(25)),
            [],
            "too many values",
        ),
    ],
    ids=lambda value: str(value)[:20],
)
def test_bad_settings_name_the_key(path, text, overrides, message):
    path.write_text(text)
    with pytest.raises(InputError, match=message):
        read_settings(TrainConfig, path, overrides)


@given(
    encoding=ENCODINGS,
    end=LINE_ENDS,
    mark=st.sampled_from([",", ";", "\t"]),
    pad=st.sampled_from(["{}", " {}", "{} ", " {} "]),
    header=st.booleans(),
    before=st.booleans(),
    after=st.booleans(),
)
def test_spreadsheets_need_no_quotes(path, encoding, end, mark, pad, header, before, after):
    rows = [["No", "First image", "Second image", "Note"]] * header + [
        ["1", "IMG 1.png", "b c.JPG", "a bit dark"],
        ["2", "d.png", "e.png", "0.5"],
    ]
    lines = [pad.format(mark).join(row[1 - before : 3 + after]) for row in rows]
    path.write_bytes(end.join(lines).encode(encoding))
    assert read_pairs(path) == [("IMG 1.png", "b c.JPG"), ("d.png", "e.png")]


@pytest.mark.parametrize(
    ("text", "pair"),
    [
        ("a,1.jpg b,1.jpg", ("a,1.jpg", "b,1.jpg")),
        ("a.jpg\tb.jpg 0 0", ("a.jpg", "b.jpg")),
        ("a.jpg b.jpg fine, sunny", ("a.jpg", "b.jpg")),
        ("a, b.jpg;shot #2.jpg", ("a, b.jpg", "shot #2.jpg")),
    ],
)
def test_marks_within_names_and_notes_are_not_separators(path, text, pair):
    path.write_text(text)
    assert read_pairs(path) == [pair]


def test_point_lists(path):
    for text in (
        "1.5 2\n30 4",
        "id,y,x\n0,2,1.5\n1,4,30",
        "Corners\nx (px);y (px);note\n1.5 ; 2;a b\n30;4;",
        "A\t1.5\t2\nB\t30\t4",
    ):
        path.write_text(text)
        assert read_points(path).tolist() == [[1.5, 2], [30, 4]]
    path.write_text("0,5,6\n1,7,8")
    with pytest.raises(InputError, match="add a header"):
        read_points(path)


@pytest.mark.parametrize("cell", ["#DIV/0!", "#N/A", "#NAME?"])
def test_a_spreadsheets_error_is_not_taken_for_a_comment(tmp_path, cell):
    (tmp_path / "points.csv").write_text(f"x,y\n# a remark\n1,2\n{cell},4\n")
    with pytest.raises(InputError, match="line 4"):
        read_points(tmp_path / "points.csv")


@pytest.mark.parametrize(
    "text",
    [
        "ID,Position X,Position Y\n101,120.5,80\n205,300,210",
        "Label,Area,YM,XM\na,55,80,120.5\nb,71,210,300",
        "# id x y\n101 120.5 80\n205 300 210",
        "Survey,2024\nid,x,y\n101,120.5,80\n205,300,210",
        "Nom;x;y\nÉglise;120,5;80\nChâteau;300;210,0",
        "120,5\t80\n300\t210",
    ],
)
def test_a_header_decides_the_columns_in_any_locale(path, text):
    path.write_bytes(text.encode("cp1252"))
    assert read_points(path).tolist() == [[120.5, 80], [300, 210]]


@pytest.mark.parametrize(
    ("read", "text", "cause"),
    [
        (read_points, "id,east,north\n101,120.5,80", "which columns"),
        (read_points, "x1,y1,x2,y2\n1,2,3,4", "which columns"),
        (read_points, "x,y\n120,5,80,25", "which columns"),
        (read_points, "120.5,80,0.9\n,210,0.8", "line 2: an empty cell"),
        (read_points, "1,200\t300\n1,450\t20", "decimals with a point"),
        (read_pairs, "a.jpg,b.jpg,x\n,c.jpg,y", "line 2: expected two"),
        (read_pairs, "one,two,three\na.jpg,b.jpg,c.jpg", "which two"),
        (read_calibrations, "a.jpg,SIMPLE_PINHOLE,640,480,500,500,320,240", "do not suit"),
        (read_calibrations, "name,rx,ry,rz,rw,x,y,z\na.jpg,0,0,0,1,1,2,3", "which columns"),
        (read_calibrations, "a.jpg 1 2 3 0 0 0 1", "no unit quaternion"),
    ],
)
def test_what_is_ambiguous_is_asked(path, read, text, cause):
    path.write_text(text)
    with pytest.raises(InputError, match=cause):
        read(path)


def test_no_pair_is_dropped_and_titles_order_them(path):
    path.write_text("#1.jpg,#2.jpg\n#a.jpg,b.jpg\n# e.jpg,f.jpg\nc.jpg,d.jpg")
    assert read_pairs(path) == [("#1.jpg", "#2.jpg"), ("#a.jpg", "b.jpg"), ("c.jpg", "d.jpg")]
    path.write_text("IM0001 IM0002\na.jpg b.jpg")
    assert read_pairs(path) == [("IM0001", "IM0002"), ("a.jpg", "b.jpg")]
    path.write_bytes("image1;mask1;image0\nété.jpg;m.png;Grün.jpg".encode("cp1252"))
    assert read_pairs(path) == [("Grün.jpg", "été.jpg")]


def test_cameras_go_by_their_titles(path):
    path.write_text("qx,qy,qz,qw,tx,ty,tz,fx,fy,cx,cy,k1,name\n0,0,0,1,1,2,3,500,510,319.5,239.5,0.1,a.jpg")
    camera, pose = read_calibrations(path)["a.jpg"]
    assert (camera.model_name, camera.params.tolist()) == ("OPENCV", [500, 510, 320, 240, 0.1, 0, 0, 0])
    assert pose[:3].tolist() == [[1, 0, 0, 1], [0, 1, 0, 2], [0, 0, 1, 3]]


@pytest.mark.parametrize(
    ("text", "outcome"),
    [
        ("name,y,x\ncorner,,\ndoor,80.5,120.5", "line 2: an empty cell"),
        ("name,x,y\n#1,120.5,80.5", None),
        ("name,x,y\ndoor #2,120.5,80.5", None),
        ("PosY,PosX\n80.5,120.5", None),
        ("y,x\npx,px\n80.5,120.5", None),
        ("# y x (pixels)\n80.5 120.5", None),
        ("# clicked by hand\n120.5 80.5  # the door", None),
        ("1 120 80\n2 300 210\n4 15 33", "add a header"),
        ("0,1\n120.5,80.5", "which columns"),
        ("centroid-0,centroid-1\n80.5,120.5", "which columns"),
        ("name,x,y\na,1,2\nTotal,1,2", "line 3: a row called Total"),
        ("name x y\nfront door 120.5 80.5", "line 2: which columns"),
        ("x,y\n", "no entries|which columns"),
    ],
)
def test_point_lists_are_read_right_or_refused(path, text, outcome):
    path.write_text(text)
    if outcome is None:
        assert read_points(path).tolist() == [[120.5, 80.5]]
    else:
        with pytest.raises(InputError, match=outcome):
            read_points(path)


NUMBERS = st.integers(0, 9999).map(lambda x: x / 4 if x % 3 else x)


@settings(max_examples=300)
@given(
    rows=st.lists(
        st.tuples(NUMBERS, NUMBERS, NUMBERS, st.sampled_from(["a", "#1", "b c", "no #2", "x.jpg", ""])),
        min_size=1,
        max_size=4,
    ),
    order=st.permutations(range(4)),
    more=st.sets(st.sampled_from([2, 3])),
    titles=st.sampled_from([None, ("x", "y", "id", "name"), ("Pos X", "Pos Y", "area", "label"), ("a", "b", "c", "d")]),
    mark=st.sampled_from(",;\t "),
)
def test_no_point_list_gives_other_points_than_it_holds(path, rows, order, more, titles, mark):
    known = titles is not None and titles[0] != "a"
    columns = [i for i in (order if known else range(4)) if i in {0, 1, *more}]
    path.write_text("".join(mark.join(str(row[i]) for i in columns) + "\n" for row in [titles] * bool(titles) + rows))
    try:
        points = read_points(path).tolist()
    except InputError:
        plain = known or (titles is None and 2 not in more and rows[0][:2] != (0, 1))
        assert mark == " " or not plain
    else:
        assert points == [list(row[:2]) for row in rows]
        assert known or not (titles or 2 in more)


@given(
    st.lists(
        st.tuples(*[st.sampled_from(["a", "St.John 1", "photo #2 copy", "#3", "b # c", "1.5 m"])] * 2), min_size=1
    ),
    st.sampled_from(",;\t"),
)
def test_names_are_never_cut(path, rows, mark):
    pairs = [(f"{a}.jpg", f"{b}.PNG") for a, b in rows]
    path.write_text("".join(mark.join(pair) + "\n" for pair in pairs))
    assert read_pairs(path) == pairs
