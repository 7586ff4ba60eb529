"""Every snippet of the manual runs, on tiny stand-ins. One that is marked "not run" has its names and flags checked."""

import ast
import functools
import inspect
import re
import shlex
import sys
import types

import cv2
import numpy as np
import pytest

import eloftr_jax
from docs import make_api
from eloftr_jax.cli.main import parse
from eloftr_jax.io.settings import read_settings
from tests import scenery
from tests.helpers import ROOT, SHIFT, grey_pair

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(set(ROOT.glob("docs/*.md")) - {make_api.PAGE})]
SHORT = ["steps=2", "batch_size=2", "data.size=[128,96]", "validation.pairs=0", "data.threads=1"]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


def blocks(page):
    """(whether it runs, its language, its text)"""
    found = re.findall(r"(<!-- not run: .+ -->\n)?```(python|sh)\n((?s:.*?))```", page.read_text())
    return [(not mark, language, text) for mark, language, text in found]


def commands(text):
    return [words for line in re.split(r"\n|&&", text) if (words := shlex.split(line, comments=True))]


def check_command(words):
    program = words[0].rpartition("/")[2]
    if program == "eloftr":
        args = parse(words[1:])
        if words[1] == "train":
            read_settings(eloftr_jax.TrainConfig, ROOT / words[2], args.overrides)
    elif words[:2] == ["python", "-m"] and words[2].startswith(("eval.", "train.", "docs.")):
        path = ROOT / words[2].replace(".", "/")
        source = (path / "__main__.py" if path.is_dir() else path.with_suffix(".py")).read_text()
        flags = [x.lstrip("-") for x in words[3:] if x.startswith("-")]
        assert [x for x in flags if not re.search(f'"-*{x}"', source)] == [], words
    else:
        assert [x for x in words if re.match(r"(train|docs|eval|configs|\.ci)/", x) and not (ROOT / x).exists()] == []


def check_names(text):
    """Whatever it takes from our package exists, and takes those arguments."""
    tree, ours = ast.parse(text), {}
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("eloftr_jax"):
            ours |= {x.name: getattr(__import__(node.module, fromlist=[x.name]), x.name) for x in node.names}
    for node in ast.walk(tree):
        if (
            isinstance(node, ast.Call)
            and (path := ast.unparse(node.func).split("."))[0] in ours
            and "(" not in str(path)
        ):
            function = functools.reduce(getattr, path[1:], ours[path[0]])
            inspect.signature(function).bind_partial(*node.args, **{x.arg: 0 for x in node.keywords})


@each_page
def test_names_flags_and_links_exist(page):
    text = page.read_text()
    for _, language, snippet in blocks(page):
        check_names(snippet) if language == "python" else [check_command(words) for words in commands(snippet)]
    for inline in re.findall(r"`(python -m [^`]+|eloftr (?:match a|convert IN)[^`]+)`", text):
        check_command(shlex.split(inline))
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / file if file else page
        assert target.exists(), file
        titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor else []
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in titles], anchor


def test_the_checks_notice_what_does_not_exist():
    with pytest.raises(SystemExit):
        check_command(["eloftr", "match", "a", "b", "--nothing"])
    with pytest.raises(TypeError, match="nothing"):
        check_names("from eloftr_jax import Matcher\nMatcher(nothing=1)")


def test_the_reference_is_not_stale():
    assert make_api.PAGE.read_text() == make_api.page(), "run python -m docs.make_api"


@pytest.fixture
def stand_ins(tmp_path, monkeypatch, views):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "configs").symlink_to(ROOT / "configs")
    (tmp_path / "photos").mkdir()
    for name, image in zip("abc", (*grey_pair(), grey_pair()[0]), strict=True):
        cv2.imwrite(f"{name}.jpg", image)
    for number, view in enumerate(views[:4]):
        cv2.imwrite(f"photos/{number}.png", view.image)
    truth = np.concatenate([x.ravel() for x in (scenery.K, scenery.K, scenery.relative(views, 0, 1))])
    points = np.array([[40, 40], [200, 60], [120, 160], [60, 180]])
    np.savetxt("points.csv", np.hstack([points, points + SHIFT]), delimiter=",")
    lists = {"pairs": "0.png 1.png", "labelled": "0.png 1.png points.csv"}
    lists |= {"pairs_with_gt": " ".join(["0.png 1.png 0 0", *map(str, truth)])}
    lists |= {"queries": " ".join(["3.png", *map(str, scenery.K.ravel())])}
    for name, text in lists.items():
        (tmp_path / f"{name}.txt").write_text(text)
    train = eloftr_jax.train
    short = lambda *args, overrides, **more: train(*args, overrides=[*overrides, "steps=2"], **more)  # noqa: E731
    monkeypatch.setattr(eloftr_jax, "train", short)


@pytest.mark.slow
@pytest.mark.usefixtures("stand_ins")
@pytest.mark.parametrize("page", [x for x in PAGES if any(runs for runs, *_ in blocks(x))], ids=lambda page: page.stem)
def test_snippets_run(page, cli, monkeypatch):
    monkeypatch.setitem(sys.modules, name := f"snippets_{page.stem}", module := types.ModuleType(name))
    for runs, language, text in blocks(page):
        if runs and language == "python":
            exec(compile(text, page.name, "exec"), vars(module))
        for program, *words in commands(text) if runs and language == "sh" else ():
            assert program == "eloftr"
            cli(*words, *SHORT * (words[0] == "train"))
    if page.name == "README.md":
        image, weights = np.zeros((1, 64, 64), np.float32), eloftr_jax.load_weights()
        module.gradient.trace(weights, image, image, np.eye(3), np.eye(3), np.ones(3))
